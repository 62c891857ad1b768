"""The adjoint of a program: kernels that run it and fill a tape, and kernels that go back along the tape."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.fusion import BodyItem, fused_parts, local_arrays, statements_in
from epiloom.compiler.lowering.kernel_ir import Array, Buffer, Function, Hook, Program, Statement
from epiloom.compiler.lowering.reverse import AdjointArrays, ReverseSweep, active_arrays

#: Above 0 while a loop of rounds is to go on.
MORE = Array("w", "loop goes on", (), "which the engine tests", is_shared=True)


@dataclass(frozen=True, eq=False)
class Section:
    """A part of a hook that runs from start to end, and adds one frame to the tape each time.

    Attributes:
        tape: The buffer that describes its frame.
        is_test: Whether it is the test of a loop, which goes on with the next section if it leaves `MORE` above 0.
        step: How many sections further on the next one is. For the test of a loop, it is the one after the loop.
    """

    hook: Hook
    forward: tuple[Function, ...]
    backward: tuple[Function, ...]
    tape: Buffer
    is_test: bool
    step: int


@dataclass(frozen=True, eq=False)
class Adjoint:
    """A program's adjoint.

    Attributes:
        program: All the kernels. Its `y` and `row` are those of the original program, and its `p` may have more arrays.
        setup: The kernels to call once before going back along the tape.
    """

    program: Program
    sections: tuple[Section, ...]
    setup: tuple[Function, ...]


@dataclass
class _Part:
    """The statements of a section, and what follows them, as in `Section`."""

    hook: Hook
    name: str
    purpose: str
    statements: list[Statement]
    is_test: bool = False
    step: int = 1


def lower_adjoint(program: Program, varied: Collection[Array]) -> Adjoint:
    """Return the adjoint that gives the derivatives by some arrays of `p` and of the initial state.

    `smoothness.obstacles` must have found none that stops the whole program from being differentiated.
    """
    originals = list(statements_in(item for function in program.functions for item in function.body))
    used = [access.array for statement in originals for access in statement.accesses()]
    arrays = AdjointArrays(active_arrays(originals, varied), (*used, *program.layouts["w"], *program.fixed))
    parts = [part for hook in kir.HOOKS for part in _parts(program, hook)]
    users = Counter(array for part in parts for array in _arrays_of(part.statements))
    kept = {*program.series, *(array for array in program.layouts["w"] if array.is_shared)}
    outside = kept | {array for array, count in users.items() if count > 1}
    sections, layouts = list[Section](), dict(program.layouts)
    for part in parts:
        number = sum(section.hook == part.hook for section in sections)
        tape = cast(Buffer, f"{part.hook}_tape{number + 1 if number else ''}")
        sweep = ReverseSweep(part.statements, arrays, tape, outside)
        is_derivative = part.hook == "advance" and ENGINES[program.engine].is_ode
        out = ("row",) if part.hook == "report" else ("dy",) * is_derivative
        forward = _functions(
            part.hook, part.name, part.purpose, sweep.forward, ("clock", "y", "p", "w", tape, *out)
        )
        backward = _functions(
            part.hook,
            f"reverse {part.name}",
            f"Pass the adjoints back through `{part.name.replace(' ', '_')}`.",
            sweep.backward,
            (tape, "p", "w", "y_bar", "p_bar", *(f"{buffer}_bar" for buffer in out)),
        )
        sections.append(Section(part.hook, forward, backward, tape, part.is_test, part.step))
        layouts[tape] = _stages_last(sweep.taped)
    setup = _functions(
        "breaks", "transpose matrices", "Transpose the fixed matrices.", arrays.setup, ("p", "w")
    )
    functions = (*(f for section in sections for f in (*section.forward, *section.backward)), *setup)
    items = [item for function in functions for item in function.body]
    in_memory = (_arrays_of(statements_in(items)) - local_arrays(items)) | kept
    work = {**dict.fromkeys((*program.layouts["w"], *used, *arrays.work, MORE))}
    layouts["w"] = _stages_last(array for array in work if array.buffer == "w" and array in in_memory)
    added = {copy: program.fixed[matrix] for matrix, copy in arrays.transposes.items() if copy.buffer == "p"}
    layouts["p"] = _stages_last((*layouts["p"], *added))
    fixed, matrices = {**program.fixed, **added}, (*program.matrices, *added)
    whole = replace(program, functions=functions, layouts=layouts, fixed=fixed, matrices=matrices)
    return Adjoint(whole, tuple(sections), setup)


def _parts(program: Program, hook: Hook) -> list[_Part]:
    """Return a hook's statements, divided where a loop of rounds begins, makes its test and ends."""
    functions = [function for function in program.functions if function.hook == hook]
    if not functions:
        return []
    name, purpose = functions[0].name, functions[0].purpose
    if any(not function.name.startswith(name) for function in functions):
        name, purpose = hook, f"Run the model's `{hook}` kernels in turn."
    parts = [_Part(hook, name, purpose, [])]

    def add(items: Iterable[BodyItem]) -> None:
        """Add the items of a body to the latest part, and start new parts for a loop."""
        for item in items:
            if not isinstance(item, kir.WhileLoop):
                parts[-1].statements += statements_in([item])
                continue
            first = len(parts)
            parts.append(_Part(hook, f"{name} test", "Test whether a loop of rounds goes on.", []))
            add(item.test)
            test = len(parts) - 1
            parts.append(_Part(hook, f"{name} round", "Make one round of a loop.", []))
            add(item.body)
            parts[test].statements.append(kir.Assign(item.origin, (), item.more.load(), MORE, {}, "="))
            parts[test].is_test, parts[test].step = True, len(parts) - test
            parts[-1].step = first - (len(parts) - 1)
            parts.append(_Part(hook, f"{name} continued", "Go on after a loop of rounds.", []))

    add(item for function in functions for item in function.body)
    return parts


def _functions(
    hook: Hook, name: str, purpose: str, statements: Sequence[Statement], arguments: tuple[str, ...]
) -> tuple[Function, ...]:
    """Return the kernels that run some statements, with their loops fused."""
    return tuple(
        Function(
            hook,
            f"{name} part {part + 1}" if part else name,
            f"Continue the kernel `{name.replace(' ', '_')}`." if part else purpose,
            tuple(body),
            (),
            arguments,
        )
        for part, body in enumerate(fused_parts(statements))
    )


def _arrays_of(statements: Iterable[Statement]) -> set[Array]:
    """Return the arrays that some statements read or write."""
    return {access.array for statement in statements for access in statement.accesses()}


def _stages_last(arrays: Iterable[Array]) -> tuple[Array, ...]:
    """Return arrays with those by stage last, so that the places of the others are constants."""
    return tuple(sorted(arrays, key=lambda array: any(axis.is_stages for axis in array.axes)))
