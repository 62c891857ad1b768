"""Writes a program as a Python module. A spec's text enters it only as a checked identifier or in a comment."""

import keyword
import re
import textwrap
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from pathlib import Path
from typing import Any

from epiloom.compiler.codegen.dump import expression
from epiloom.compiler.codegen.template import module_template
from epiloom.compiler.common.diagnostics import printable
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import builtins
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import COMPARISONS, Axis, Expr, Next, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.fusion import BodyItem, local_arrays
from epiloom.compiler.lowering.kernel_ir import Access, Array

FUNCTIONS = {function.op: function.kernel for function in builtins.FUNCTIONS.values() if function.kernel}
FUNCTIONS |= {op: op.value for op in (Op.EXPM1, Op.MONTH_START, Op.POWER, *COMPARISONS)}
FUNCTIONS |= {op: op.value for op in (Op.LOG1P, Op.LOG_RISING, Op.DIGAMMA, Op.CHAIN)}
FUNCTIONS |= {Op.DIVIDE: "ratio", Op.IF: "choose"}
#: A longer formula is left out of a comment, since one whose parts are shared can be very long in writing.
_MAX_NOTE_NODES = 16
_MAX_QUOTED_LINES = 8
_SAMPLERS = {"binomial": "Binomial", "poisson": "Poisson", "multinomial": "Multinomial", "pick": "Pick"}
_SAMPLERS |= {"uniform": "Uniform", "normal": "Normal", "gamma": "Gamma"}
_SAMPLERS |= {"dwell": "Dwell"}
#: The sign of each infix operator, and its precedence in Python.
_SIGNS = {Op.OR: ("|", 1), Op.AND: ("&", 2), Op.ADD: ("+", 3), Op.SUBTRACT: ("-", 3), Op.MULTIPLY: ("*", 4)}
_TYPES = {"clock": "Clock", "y": "State", "p": "Params", "w": "Work", "dy": "Change", "row": "Row"}
_TYPES |= {"trials": "Trials", "chance": "Chance", "drawn": "Drawn"}
_TYPES |= {"y_bar": "StateBar", "dy_bar": "ChangeBar", "p_bar": "ParamsBar", "row_bar": "RowBar"}
#: The buffers that have the layout of another.
_TWINS = {
    "dy": "y",
    "trials": "drawn",
    "chance": "drawn",
    "y_bar": "y",
    "dy_bar": "y",
    "p_bar": "p",
    "row_bar": "row",
}
_TAPE_PURPOSE = "The values that the reverse kernels need, `{}`. Each call adds a new copy to the tape."
_PURPOSES = {
    "y": "The state, `y`: people, and accumulators.",
    "p": "The values that are fixed for the run, `p`. They come in as data, so other numbers need no new code.",
    "w": "Working values, `w`.",
    "row": "The results at one output time, `row`.",
    "drawn": "The random draws, `drawn`, and the samplers' inputs: `trials` is people, and `chance` is weights.",
}
_TAKEN = {*FUNCTIONS.values(), *_SAMPLERS.values(), *_TYPES, *_TYPES.values(), "LANES", "Layout", "attempt"}
_TAKEN |= {
    "kernel",
    "flag",
    "product",
    "sparse_product",
    "any_left",
    "clock_layout",
    "range",
    "abs",
    "ATTEMPTS",
    "LARGEST",
}
_TAKEN |= {"Packed", "Recall", "holds", "add_transposed_product"}
_DRAWING_HOOKS = ("breaks", "events", "advance", "jump", "triggered")
_WIDTH = 116


@dataclass(frozen=True)
class Module:
    """The source of a generated module, and the identifiers by which the runtime finds its parts."""

    source: str
    #: The identifier of each of the program's functions, in order.
    functions: tuple[str, ...]
    #: That of each array in its layout, and of each axis's number of stages.
    fields: dict[Array, str]
    stages: dict[Axis, str]


def emit(
    model: Model, program: kir.Program, lanes: int, packed: Mapping[Array, Axis] | None = None
) -> Module:
    """Return the module of a program's kernels, for batches of `lanes` runs. `packed` is from `packed_axes`."""
    return _Writer(model, program, packed).module(lanes)


def comment(text: str, width: int = 100) -> str:
    """Return text made safe for a comment, on one line of at most `width` characters.

    Python would read `coding:` in a file's first comments as the name of its encoding.
    """
    text = re.sub(r"coding([:=])", r"coding \1", " ".join(printable(text).split()))
    return text if len(text) <= width else text[: width - 3] + "..."


class _Names:
    """Gives each thing an identifier of its own, as near to its name as Python allows."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken, self.given = set(taken), dict[Hashable, str]()

    def __call__(self, thing: Hashable, name: str) -> str:
        if thing not in self.given:
            text = unicodedata.normalize("NFKC", name[:80])
            text = "".join(c if f"a{c}".isidentifier() else "_" for c in text).lstrip("_") or "x"
            text = unicodedata.normalize("NFKC", text if text.isidentifier() else f"x{text}")
            while text in self.taken or keyword.iskeyword(text):
                text += "_"
            self.taken.add(text)
            self.given[thing] = text
        return self.given[thing]


class _Writer:
    """Turns one program into source text, collecting the imports and constants that it turns out to need."""

    def __init__(
        self, model: Model, program: kir.Program, packed: Mapping[Array, Axis] | None = None
    ) -> None:
        self.model, self.program, self.packed = model, program, packed or {}
        self.locals = local_arrays(block for function in program.functions for block in function.body)
        tapes: dict[str, str] = {
            buffer: buffer.title().replace("_", "") for buffer in program.layouts if buffer not in _TYPES
        }
        self.types: dict[str, str] = {**_TYPES, **tapes}
        self.names = _Names({*_TAKEN, *tapes, *tapes.values()})
        self.fields: dict[str, _Names] = {buffer: _Names() for buffer in (*_PURPOSES, *tapes)}
        self.imports = {"Layout", "clock_layout", "kernel"}
        self.constants: dict[str, tuple[int, str]] = {}
        self.samplers: list[str] = []
        self.recalls: list[str] = []
        self.stages: dict[Axis, str] = {}
        self.shared: dict[Array, str] = {}
        self.origin: Span | None = None
        #: The spec's statements, and the notes, that the present function has shown in full.
        self.shown: set[Span | tuple[Span | None, str]] = set()

    def module(self, lanes: int) -> Module:
        """Return the finished module."""
        program = self.program
        for axis in self.model.axes.values():
            self.names(axis, axis.name)
        for dwell in program.dwell_tables:
            self.stages[dwell.axes[0]] = self.fields["p"](dwell.axes[0], f"{dwell.axes[0].name}s")
        self.shared = {m: self.fields["p"](("shared", m), f"{m.name} is shared") for m in program.matrices}
        counts = [*self.stages.values(), *self.shared.values()]
        functions = [self._function(function) for function in program.functions]
        twins = {"y": ["Change"] if ENGINES[program.engine].is_ode else [], "drawn": ["Trials", "Chance"]}
        for buffer in sorted(
            {each for f in program.functions for each in f.arguments if each.endswith("_bar")}
        ):
            twins.setdefault(_TWINS[buffer], []).append(_TYPES[buffer])
        layouts = [
            {
                "name": self.types[buffer],
                "purpose": _PURPOSES.get(buffer) or _TAPE_PURPOSE.format(buffer),
                "fields": [(self._field(a), self._shape(a), _note(self._about(a))) for a in arrays],
                "counts": _tuple(f'"{name}"' for name in counts) if buffer == "p" and counts else "",
                "twins": twins.get(buffer, []),
            }
            for buffer, arrays in program.layouts.items()
            if buffer != "drawn" or ENGINES[program.engine].is_random or program.samplers
        ]
        source = module_template().render(
            title=comment(self.model.title),
            engine=program.engine,
            lanes=lanes,
            imports=sorted(self.imports, key=lambda name: (not name.isupper(), name)),
            constants=[(name, value, _note(note)) for name, (value, note) in sorted(self.constants.items())],
            layouts=layouts,
            samplers=self.samplers,
            recalls=self.recalls,
            has_stages=bool(self.stages),
            hooks={function.hook for function in program.functions},
            functions=functions,
        )
        fields = {array: self._field(array) for arrays in program.layouts.values() for array in arrays}
        return Module(source, tuple(function["name"] for function in functions), fields, self.stages)

    def _function(self, function: kir.Function) -> dict[str, Any]:
        """Return what the template needs of one kernel: its name, purpose, arguments and lines."""
        last, is_random = list[str](), ENGINES[self.program.engine].is_random
        if function.hook == "report":
            last = ["row"]
        elif function.hook in (_DRAWING_HOOKS if is_random else ("breaks",) if self.program.samplers else ()):
            last = ["trials", "chance", "drawn"]
        elif ENGINES[self.program.engine].is_ode and function.hook == "advance":
            last = ["dy"]
        arguments, self.origin = list(function.arguments or ("clock", "y", "p", "w", *last)), None
        self.shown.clear()
        lines, model = list(self._blocks(function.body, 1)), self.model
        declared = {**model.flows, **model.resources, **model.switches, **model.definitions, **model.weights}
        subjects = ", ".join(f"`{name}`" for name, each in declared.items() if each.span in self.shown)
        return {
            "name": self.names(function, function.name),
            "purpose": comment(function.purpose, 200),
            "arguments": arguments,
            "types": [self.types[argument] for argument in arguments],
            "subjects": textwrap.wrap(subjects and f"It has code for {subjects}.", _WIDTH - 4),
            "lines": lines,
        }

    def _about(self, array: Array) -> str:
        """Return the comment on an array's declaration: its note, or else a fixed value's formula if it is short."""
        value = self.program.fixed.get(array)
        if array.note or value is None or value.op is Op.NAME:
            return array.note
        return "" if next(islice(value.walk(), _MAX_NOTE_NODES, None), None) else expression(value)

    def _used(self, name: str) -> str:
        """Add a name from the kernels' prelude to the module's imports, and return it."""
        self.imports.add(name)
        return name

    def _field(self, array: Array) -> str:
        """Return an array's identifier in its layout."""
        return self.fields[_TWINS.get(array.buffer, array.buffer)](array.name, array.name)

    def _size(self, axis: Axis) -> str:
        """Declare the module's constant for an axis's length, and return its name."""
        name = self.names(("size", axis.base), axis.base.name.upper())
        self.constants[name] = axis.size, ""
        return name

    def _label(self, axis: Axis, label: int) -> str:
        """Declare the module's constant for a label's position, and return its name.

        A stage of a dwell time gets no constant, and its number is returned as text.
        """
        if axis.is_stages:
            return str(label)
        text = axis.labels[label]
        name = self.names((axis.base, label), f"{self._size(axis)}_{text}")
        self.constants[name] = label, "" if text.isidentifier() else f'"{text}"'
        return name

    def _variable(self, axis: Axis) -> str:
        """Return the name of the variable that loops over an axis."""
        return self.names(axis, axis.base.name + "_prime" * axis.name.count("'"))

    def _shape(self, array: Array) -> str:
        """Return the source of an array's shape."""
        lengths = {
            axis: f'"{self.stages[axis]}"' if axis.is_stages else self._size(axis) for axis in array.axes
        }
        if axis := self.packed.get(array):
            lengths[axis] = f"{self._used('Packed')}({lengths[axis]})"
        return _tuple(lengths[axis] for axis in array.axes)

    def _cell(self, access: Access) -> str:
        """Return the source that names the cell of an access, or the whole array, or a local variable."""
        array = access.array
        if array in self.locals:
            return self.names(array, array.name)
        indices = [
            self._label(axis, to)
            if isinstance(to, int)
            else f"{self._variable(to.axis)} + 1"
            if isinstance(to, Next)
            else self._variable(to)
            for axis, to in zip(array.axes, access.index or (), strict=False)
        ]
        return f"{array.buffer}.{self._field(array)}" + (f"[{', '.join(indices)}]" if indices else "")

    def _blocks(self, blocks: Iterable[BodyItem], depth: int, attempt: str = "") -> Iterator[str]:
        """Yield the lines of a kernel's body. `attempt` is the extra argument of draws inside a loop of rounds."""
        indent = "    " * depth
        for block in blocks:
            first = block.statements[0] if isinstance(block, kir.LoopNest) else block
            yield from self._comments(first, indent, before_block=True)
            if isinstance(block, kir.LoopNest):
                yield from self._nest(block, depth)
            elif isinstance(block, kir.MatrixProduct):
                arrays = [self._cell(Access(a, None)) for a in (block.result, block.matrix, block.vector)]
                arrays += [f"p.{self.shared[block.matrix]}"] if block.matrix in self.shared else []
                yield f"{indent}{self._used('product')}({', '.join(arrays)})"
            elif isinstance(block, kir.SparseMatrixProduct):
                arrays = [self._cell(Access(a, None)) for a in (block.result, *block.matrix, block.vector)]
                routine = "add_transposed_product" if block.is_transposed else "sparse_product"
                yield f"{indent}{self._used(routine)}({', '.join(arrays)})"
            elif isinstance(block, kir.Draw):
                yield f"{indent}{self._sampler(block)}(clock, trials, chance, drawn{attempt})"
            elif isinstance(block, kir.Recall):
                yield f"{indent}{self._recall(block)}(clock, w)"
            elif isinstance(block, kir.WhileLoop):
                yield f"{indent}for attempt in range({self._used('ATTEMPTS')}):"
                yield from self._blocks(block.test, depth + 1, ", attempt")
                yield f"{indent}    if not {self._used('any_left')}({self._cell(Access(block.more, None))}):"
                yield f"{indent}        break"
                yield from self._blocks(block.body, depth + 1, ", attempt")

    def _comments(self, statement: kir.Statement, indent: str, before_block: bool = False) -> Iterator[str]:
        """Yield the comments above a statement: its line of the spec where that changes, and its note once for each."""
        origin, width = statement.origin, _WIDTH - 2 - len(indent)
        if origin is not None and origin != self.origin:
            file = "" if origin.source is self.model.sources[0] else f"{Path(origin.source.name).name}, "
            text = re.split("[:=]", origin.text)[0] if origin in self.shown else origin.text
            yield from [""] * before_block
            quoted = comment(f"{file}line {origin.line}: {text}", _MAX_QUOTED_LINES * width)
            yield from (f"{indent}# {line}" for line in textwrap.wrap(quoted, width, subsequent_indent="  "))
            self.shown.add(origin)
        elif origin is None and self.origin is not None:
            yield f"{indent}# For no single line of the spec."
        if (origin, statement.note) not in self.shown:
            yield from (f"{indent}# {line}" for line in textwrap.wrap(statement.note, width))
        self.origin, self.shown = origin, self.shown | {(origin, statement.note)}

    def _sampler(self, draw: kir.Draw) -> str:
        """Declare the sampler of a draw at the top of the module, and return its name."""
        name = self.names(draw, f"draw {draw.parts[0].name}{' and others' * (len(draw.parts) > 1)}")
        fields = (f'"{self._field(array)}"' for array in (*filter(None, [draw.total]), *draw.parts))
        sampler = self._used(_SAMPLERS[draw.sampler])
        self.samplers += _wrapped("", f"{name} = {sampler}(Drawn, {', '.join(fields)})")
        return name

    def _recall(self, recall: kir.Recall) -> str:
        """Declare a reading of the history at the top of the module, and return its name."""
        name = self.names(recall, f"recall {recall.result.name}")
        fields = [f'"{self._field(array)}"' for array in (recall.result, recall.kept, recall.delays)]
        fields += ["before_jumps=True"] * recall.before_jumps
        self.recalls += _wrapped("", f"{name} = {self._used('Recall')}(Work, {', '.join(fields)})")
        return name

    def _nest(self, nest: kir.LoopNest, depth: int) -> Iterator[str]:
        """Yield the lines of a loop nest."""
        for level, (axis, labels) in enumerate(nest.loops, depth):
            yield f"{'    ' * level}for {self._variable(axis)} in {self._range(axis, labels)}:"
        indent = "    " * (depth + len(nest.loops))
        for statement in nest.statements:
            yield from self._comments(statement, indent)
            yield from _wrapped(indent, self._statement(statement))

    def _range(self, axis: Axis, labels: tuple[int, ...] | None) -> str:
        """Return the source of what a loop runs over. Stages run downwards, so each is read before it is
        overwritten. So may an axis along which people move to the next label.
        """
        if axis.is_stages:
            return f"range(p.{self.stages[axis]} - 1, -1, -1)"
        if labels is not None and labels[0] > labels[-1]:
            is_ageing = labels == tuple(range(axis.size - 2, -1, -1))
            return f"range({self._size(axis)} - 2, -1, -1)" if is_ageing else self._labels(axis, labels)
        if labels is None or len(labels) == axis.size:
            return f"range({self._size(axis)})"
        if labels == tuple(range(axis.size - 1)):
            return f"range({self._size(axis)} - 1)"
        if labels == tuple(range(labels[0], labels[-1] + 1)):
            return f"range({self._label(axis, labels[0])}, {self._label(axis, labels[-1])} + 1)"
        return self._labels(axis, labels)

    def _labels(self, axis: Axis, labels: tuple[int, ...]) -> str:
        """Return the source of a tuple of labels."""
        return _tuple(self._label(axis, label) for label in labels)

    def _statement(self, statement: kir.CellStatement) -> str:
        """Return the source of an assignment or a runtime check."""
        value = self._expression(statement.value)
        if isinstance(statement, kir.RuntimeCheck):
            low, high = (
                f"{'-' * (bound < 0)}{self._used('LARGEST')}" if abs(bound) > 1e300 else f"{float(bound)!r}"
                for bound in (statement.check.low, statement.check.high)
            )
            return f"{self._used('flag')}(clock, {value}, {low}, {high})"
        assert isinstance(statement, kir.Assign)
        target = self._cell(statement.target)
        if statement.mode == "min":
            return f"{target} = {self._used('minimum')}({target}, {value})"
        return f"{target} {statement.mode} {value}"

    def _expression(self, value: Expr, binding: int = 0) -> str:
        """Return the source of a value, in brackets if the operator around it has the higher precedence `binding`."""
        op, args = value.op, value.args
        if op in (Op.STORED, Op.INDEX):
            return self._cell(next(kir.loads(value)))
        if op is Op.NUMBER:
            return repr(value.number)
        if op in (Op.TIME, Op.CLOCK):
            return f"clock.{value.name}"
        if op in _SIGNS:
            sign, own = _SIGNS[op]
            left = self._expression(args[0], own)
            if op in (Op.AND, Op.OR) and args[0].op not in (Op.AND, Op.OR):
                left = f"{self._used('holds')}({self._expression(args[0])})"
            text = f"{left} {sign} {self._expression(args[1], own + 1)}"
        elif op is Op.NEGATE:
            text, own = f"-{self._expression(args[0], 6)}", 5
        elif op is Op.NOT:
            text, own = f"1.0 - {self._expression(args[0], 4)}", 3
        else:
            function = "abs" if op is Op.ABS else self._used(FUNCTIONS[op])
            return f"{function}({', '.join(map(self._expression, args))})"
        return f"({text})" if own < binding else text


def _note(text: str) -> str:
    """Return a comment for the end of a line, or "" if there is no text."""
    return f"  # {comment(text, 70)}" if text else ""


def _tuple(items: Iterable[str]) -> str:
    """Return the source of a tuple."""
    listed = list(items)
    return f"({', '.join(listed)}{',' * (len(listed) == 1)})"


def _wrapped(indent: str, line: str) -> list[str]:
    """Return a statement as lines that fit the width, with a long right-hand side or call set in brackets."""
    assignment = re.match(r"(.*? [-+]?= )(.*)", line)
    if len(indent + line) <= _WIDTH or assignment is None:
        return _wrapped_expression(indent, line)
    if len(_outer_parts(assignment[2], " [-+*&|] ")) == 1:
        return _wrapped_expression(indent, assignment[2], assignment[1])
    return [f"{indent}{assignment[1]}(", *_wrapped_expression(indent + "    ", assignment[2]), f"{indent})"]


def _wrapped_expression(indent: str, text: str, lead: str = "") -> list[str]:
    """Return `lead` and an expression as lines, broken at its outermost commas, or operators, or brackets."""
    if len(indent + lead + text) <= _WIDTH:
        return [indent + lead + text]
    for separator in ("(?<=,) ", r" (?=\| )", " (?=& )", " (?=[-+] )", r" (?=\* )"):
        if len(parts := _outer_parts(text, separator)) > 1:
            return [line for part in parts for line in _wrapped_expression(indent, part)]
    call = re.fullmatch(r"(.*?\()(.*)(\),?)", text)
    if call is None:
        return [indent + lead + text]
    return [indent + lead + call[1], *_wrapped_expression(indent + "    ", call[2]), indent + call[3]]


def _outer_parts(text: str, separator: str) -> list[str]:
    """Return `text` split at the matches of a regular expression that lie outside all brackets."""
    depths = list(accumulate((char in "([") - (char in ")]") for char in text))
    cuts = [match.start() for match in re.finditer(separator, text) if depths[match.start()] == 0]
    return [text[start:end].strip() for start, end in pairwise([0, *cuts, len(text)])]
