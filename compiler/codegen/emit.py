"""Writes a program as a Python module. A spec's text enters it only as a checked identifier or in a comment."""

import keyword
import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from epiloom.compiler.common.diagnostics import printable
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import builtins
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import COMPARISONS, Axis, Expr, Next, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.fusion import BodyItem, local_arrays
from epiloom.compiler.lowering.kernel_ir import (
    Access,
    Array,
    Assign,
    Buffer,
    CellStatement,
    Draw,
    Function,
    LoopNest,
    MatrixProduct,
    Program,
    RuntimeCheck,
    WhileLoop,
    loads,
)

FUNCTIONS = {function.op: function.kernel for function in builtins.FUNCTIONS.values() if function.kernel}
FUNCTIONS |= {op: op.value for op in (Op.EXPM1, Op.POWER, *COMPARISONS)}
FUNCTIONS |= {Op.DIVIDE: "ratio", Op.IF: "choose", Op.AND: "both", Op.OR: "either"}
_SAMPLERS = {"binomial": "Binomial", "poisson": "Poisson", "multinomial": "Multinomial", "pick": "Pick"}
_SIGNS = {Op.ADD: ("+", 1), Op.SUBTRACT: ("-", 1), Op.MULTIPLY: ("*", 2)}
_TYPES = {"clock": "Clock", "y": "State", "p": "Params", "w": "Work", "dy": "Change", "row": "Row"}
_TYPES |= {"trials": "Trials", "chance": "Chance", "drawn": "Drawn"}
_PURPOSES = {
    "y": "The state: people, and running totals.",
    "p": "Whatever is fixed for the run. These come in as data, so other numbers need no new code.",
    "w": "Values that are worked out along the way.",
    "row": "One row of the results.",
    "drawn": "The random draws.",
}
_TAKEN = {*FUNCTIONS.values(), *_SAMPLERS.values(), *_TYPES, *_TYPES.values(), "LANES", "Layout", "attempt"}
_TAKEN |= {"kernel", "flag", "product", "any_left", "clock_layout", "range", "abs", "ATTEMPTS", "LARGEST"}
# A standalone script has these beside the kernels.
_TAKEN |= {
    "np",
    "math",
    "Run",
    "Block",
    "OutOfBounds",
    "radius",
    "lines",
    "takewhile",
    "float",
    "print",
    "int",
    "str",
}
_WIDTH = 116


@dataclass(frozen=True)
class Module:
    source: str
    #: The identifier of each of the program's functions, in order.
    functions: tuple[str, ...]
    #: That of each array in its layout, and of each axis's number of stages.
    fields: dict[Array, str]
    stages: dict[Axis, str]


def emit(model: Model, program: Program, lanes: int) -> Module:
    return _Writer(model, program).module(lanes)


@cache
def _template() -> jinja2.Template:
    text = (Path(__file__).parent / "templates" / "kernel.py.j2").read_text(encoding="utf-8")
    options: dict[str, Any] = {
        "trim_blocks": True,
        "keep_trailing_newline": True,
        "undefined": jinja2.StrictUndefined,
    }
    return jinja2.Template(text, **options)


def comment(text: str, width: int = 100) -> str:
    """Python reads `coding:` in a file's first comments as the name of its encoding."""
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
    def __init__(self, model: Model, program: Program) -> None:
        self.model, self.program = model, program
        self.locals = local_arrays(block for function in program.functions for block in function.body)
        self.names = _Names(_TAKEN)
        self.fields: dict[str, _Names] = {buffer: _Names() for buffer in _PURPOSES}
        self.imports = {"Layout", "clock_layout", "kernel"}
        self.constants: dict[str, tuple[int, str]] = {}
        self.samplers: list[str] = []
        self.stages: dict[Axis, str] = {}
        self.shared: dict[Array, str] = {}
        self.origin: Span | None = None

    def module(self, lanes: int) -> Module:
        program = self.program
        for axis in self.model.axes.values():
            self.names(axis, axis.name)
        for stay in program.stays:
            self.stages[stay.axes[0]] = self.fields["p"](stay.axes[0], f"{stay.axes[0].name}s")
        self.shared = {m: self.fields["p"](("shared", m), f"{m.name} is shared") for m in program.matrices}
        counts = [*self.stages.values(), *self.shared.values()]
        functions = [self._function(function) for function in program.functions]
        twins = {"y": ["Change"] if ENGINES[program.engine].is_ode else [], "drawn": ["Trials", "Chance"]}
        layouts = [
            {
                "name": _TYPES[buffer],
                "purpose": _PURPOSES[buffer],
                "fields": [(self._field(a), self._shape(a), _note(a.note)) for a in arrays],
                "counts": _tuple(f'"{name}"' for name in counts) if buffer == "p" and counts else "",
                "twins": twins.get(buffer, []),
            }
            for buffer, arrays in program.layouts.items()
            if buffer != "drawn" or ENGINES[program.engine].is_random
        ]
        source = _template().render(
            title=comment(self.model.title),
            engine=program.engine,
            lanes=lanes,
            imports=sorted(self.imports, key=lambda name: (not name.isupper(), name)),
            constants=[(name, value, _note(note)) for name, (value, note) in sorted(self.constants.items())],
            layouts=layouts,
            samplers=self.samplers,
            functions=functions,
        )
        fields = {array: self._field(array) for arrays in program.layouts.values() for array in arrays}
        return Module(source, tuple(function["name"] for function in functions), fields, self.stages)

    def _function(self, function: Function) -> dict[str, Any]:
        last: list[str] = []
        if function.hook == "report":
            last = ["row"]
        elif ENGINES[self.program.engine].is_random and function.hook not in ("breaks", "wait", "peaks"):
            last = ["trials", "chance", "drawn"]
        elif ENGINES[self.program.engine].is_ode and function.hook == "advance":
            last = ["dy"]
        arguments, self.origin = ["clock", "y", "p", "w", *last], None
        return {
            "name": self.names(function, function.name),
            "purpose": comment(function.purpose),
            "arguments": arguments,
            "types": [_TYPES[argument] for argument in arguments],
            "lines": list(self._blocks(function.body, 1)),
        }

    def _used(self, name: str) -> str:
        self.imports.add(name)
        return name

    def _field(self, array: Array) -> str:
        layout: Buffer = {"dy": "y", "trials": "drawn", "chance": "drawn"}.get(array.buffer, array.buffer)  # type: ignore[assignment]
        return self.fields[layout](array.name, array.name)

    def _size(self, axis: Axis) -> str:
        name = self.names(("size", axis.base), axis.base.name.upper())
        self.constants[name] = axis.size, ""
        return name

    def _label(self, axis: Axis, label: int) -> str:
        if axis.is_stages:
            return str(label)
        text = axis.labels[label]
        name = self.names((axis.base, label), f"{self._size(axis)}_{text}")
        self.constants[name] = label, "" if text.isidentifier() else f'"{text}"'
        return name

    def _variable(self, axis: Axis) -> str:
        return self.names(
            axis, axis.base.name + (f"_{axis.name.count(chr(39)) + 1}" if axis.is_primed else "")
        )

    def _shape(self, array: Array) -> str:
        return _tuple(f'"{self.stages[axis]}"' if axis.is_stages else self._size(axis) for axis in array.axes)

    def _cell(self, access: Access) -> str:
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
        indent = "    " * depth
        for block in blocks:
            first = block.statements[0] if isinstance(block, LoopNest) else block
            yield from self._heading(first.origin, indent, gap=True)
            if isinstance(block, LoopNest):
                yield from self._nest(block, depth)
            elif isinstance(block, MatrixProduct):
                arrays = [self._cell(Access(a, None)) for a in (block.result, block.matrix, block.vector)]
                arrays += [f"p.{self.shared[block.matrix]}"] if block.matrix in self.shared else []
                yield f"{indent}{self._used('product')}({', '.join(arrays)})"
            elif isinstance(block, Draw):
                yield f"{indent}{self._sampler(block)}(clock, trials, chance, drawn{attempt})"
            elif isinstance(block, WhileLoop):
                yield f"{indent}for attempt in range({self._used('ATTEMPTS')}):"
                yield from self._blocks(block.test, depth + 1, ", attempt")
                yield f"{indent}    if not {self._used('any_left')}({self._cell(Access(block.more, None))}):"
                yield f"{indent}        break"
                yield from self._blocks(block.body, depth + 1, ", attempt")

    def _heading(self, origin: Span | None, indent: str, gap: bool = False) -> Iterator[str]:
        if origin is not None and origin != self.origin:
            file = (
                "line "
                if origin.source is self.model.sources[0]
                else f"{Path(origin.source.name).name}, line "
            )
            yield from [""] * gap
            yield f"{indent}# {comment(f'{file}{origin.line}: {origin.text}', _WIDTH - 2 - len(indent))}"
        self.origin = origin

    def _sampler(self, draw: Draw) -> str:
        name = self.names(draw, f"draw {draw.parts[0].name}{' and others' * (len(draw.parts) > 1)}")
        fields = (f'"{self._field(array)}"' for array in (*filter(None, [draw.total]), *draw.parts))
        self.samplers += _wrapped(
            "", f"{name} = {self._used(_SAMPLERS[draw.sampler])}(Drawn, {', '.join(fields)})"
        )
        return name

    def _nest(self, nest: LoopNest, depth: int) -> Iterator[str]:
        for level, (axis, labels) in enumerate(nest.loops, depth):
            yield f"{'    ' * level}for {self._variable(axis)} in {self._range(axis, labels)}:"
        indent = "    " * (depth + len(nest.loops))
        for statement in nest.statements:
            yield from self._heading(statement.origin, indent)
            yield from _wrapped(indent, self._statement(statement))

    def _range(self, axis: Axis, labels: tuple[int, ...] | None) -> str:
        if axis.is_stages:
            return f"range(p.{self.stages[axis]} - 1, -1, -1)"
        if labels is None or len(labels) == axis.size:
            return f"range({self._size(axis)})"
        if labels == tuple(range(axis.size - 1)):
            return f"range({self._size(axis)} - 1)"
        if labels == tuple(range(labels[0], labels[-1] + 1)):
            return f"range({self._label(axis, labels[0])}, {self._label(axis, labels[-1])} + 1)"
        return _tuple(self._label(axis, label) for label in labels)

    def _statement(self, statement: CellStatement) -> str:
        value = self._expression(statement.value)
        if isinstance(statement, RuntimeCheck):
            low, high = (
                f"{'-' * (bound < 0)}{self._used('LARGEST')}" if abs(bound) > 1e300 else f"{float(bound)!r}"
                for bound in (statement.check.low, statement.check.high)
            )
            return f"{self._used('flag')}(clock, {value}, {low}, {high})"
        assert isinstance(statement, Assign)
        target = self._cell(statement.target)
        if statement.mode == "min":
            return f"{target} = {self._used('minimum')}({target}, {value})"
        return f"{target} {statement.mode} {value}"

    def _expression(self, value: Expr, binding: int = 0) -> str:
        """`binding` is how tightly the operator around it binds. Brackets keep the order of the arithmetic."""
        op, args = value.op, value.args
        if op in (Op.STORED, Op.INDEX):
            return self._cell(next(loads(value)))
        if op is Op.NUMBER:
            return repr(value.number)
        if op in (Op.TIME, Op.CLOCK):
            return f"clock.{value.name}"
        if op in _SIGNS:
            sign, own = _SIGNS[op]
            text = f"{self._expression(args[0], own)} {sign} {self._expression(args[1], own + 1)}"
        elif op is Op.NEGATE:
            text, own = f"-{self._expression(args[0], 4)}", 3
        elif op is Op.NOT:
            text, own = f"1.0 - {self._expression(args[0], 2)}", 1
        else:
            function = "abs" if op is Op.ABS else self._used(FUNCTIONS[op])
            return f"{function}({', '.join(map(self._expression, args))})"
        return f"({text})" if own < binding else text


def _note(text: str) -> str:
    return f"  # {comment(text, 70)}" if text else ""


def _tuple(items: Iterable[str]) -> str:
    listed = list(items)
    return f"({', '.join(listed)}{',' * (len(listed) == 1)})"


def _wrapped(indent: str, line: str) -> list[str]:
    """Breaks a long line inside brackets, between terms or arguments."""
    if len(indent) + len(line) <= _WIDTH:
        return [indent + line]
    found = re.match(r"(.*? [-+]?= )(.*)", line) or re.match(r"(\w+)\((.*)\)$", line)
    assert found is not None
    lines = [""]
    for piece in re.split(r"(?<=,) (?![^\[]*\])| (?=[-+*] (?!1\b[],]))", found[2]):
        if lines[-1] and len(indent) + 5 + len(lines[-1]) + len(piece) > _WIDTH:
            lines.append("")
        lines[-1] = f"{lines[-1]} {piece}".lstrip()
    return [f"{indent}{found[1]}(", *(f"{indent}    {each}" for each in lines), f"{indent})"]
