"""Writes one run as a script: the plain engines, the generated kernels, every number, and the results' formulas."""

import math
import pprint
import re
from pathlib import Path
from typing import Any

import numpy as np

from epiloom.compiler.codegen.emit import FUNCTIONS, comment
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.ir.expr import Axes, Dependence, Expr, Op, cell_count, union
from epiloom.compiler.lowering.kernel_ir import HOOKS, TOTAL_EVENT_RATE, stored_array
from epiloom.runtime.engines import tsit5
from epiloom.runtime.results.dataset import units_of
from epiloom.runtime.sampling.keys import run_keys
from epiloom.runtime.simulation.driver import Programs, Request, Simulation
from epiloom.runtime.simulation.scheduler import stored_values
from epiloom.runtime.simulation.workspace import longest_step

_OPERATORS = {Op.ADD: "({} + {})", Op.SUBTRACT: "({} - {})", Op.MULTIPLY: "({} * {})", Op.NEGATE: "(-{})"}
_OPERATORS |= {Op.NOT: "(1 - {})", Op.ABS: "abs({})"}


def standalone_script(programs: Programs, request: Request) -> str:
    """For the request's first scenario and first run."""
    simulation = Simulation(programs, request)
    program, grid = next(iter(simulation.groups)), simulation.grid
    (case, *_), stages = simulation.checked_inputs(program, range(1))
    module, settings = programs.kernels(program, 1).module, request.settings
    people, fields = case.starting_people(program), module.fields
    given: dict[str, Any] = {
        "start": grid.start,
        "step": grid.step,
        "slack": grid.time_tolerance,
        "rtol": settings.rtol,
        "atol": settings.atol,
        "longest_step": longest_step(program, grid),
        "rows": grid.output_times,
        "breaks": np.unique(case.breaks(program)) if grid.timeline else [],
        "counts": {module.stages[axis]: count for axis, count in stages.items()},
        "p": {fields[array]: stored_values(case, program, array)[0] for array in program.fixed},
        "y": {fields[array]: people[name][0] for name, array in program.states.items() if name in people},
        "people": [fields[array] for array in program.states.values()],
        "series": {
            fields[array]: (grid.knots(each.series), each.series.values)
            for array, each in program.series.items()
        },
    }
    if ENGINES[program.engine].is_ode:
        given |= {name: value for name, value in vars(tsit5).items() if name.isupper()}
    if is_random := ENGINES[program.engine].is_random:
        given |= {"run_key": int(run_keys(settings.seed, [0])[0]), "pace": fields.get(TOTAL_EVENT_RATE)}
        given["draw_names"] = [array.name for array in program.layouts["drawn"]]
    hooks = {
        hook: ", ".join(
            name for name, each in zip(module.functions, program.functions, strict=True) if each.hook == hook
        )
        for hook in HOOKS
    }
    formulas = _Formulas(simulation.output_evaluator(case, 0, None), fields)
    results = []
    for result in program.results:
        order = (0, *(1 + result.value.axes.index(axis) for axis in result.by))
        units, scale = units_of(result, programs.model)
        shift = grid.start if result.dimension and result.dimension.is_date else 0
        formula = formulas.of(result.value) + f".transpose{order}" * (result.by != result.value.axes)
        formula = f"({formula} - {shift!r})" if shift else formula + f" / {scale!r}" * (scale != 1)
        labels = [list(axis.labels) for axis in result.by]
        results.append(f"        {result.name!r}: ({formula}, {labels!r}),  # {comment(units)}")
    engine = "stepped" if ENGINES[program.engine].is_fixed_step else program.engine
    plain = Path(__file__).with_name("python_engines.py").read_text(encoding="utf-8").split('"""', 2)[2]
    return "\n".join(
        [
            f"# {comment(programs.model.title)}",
            f"# One run of scenario {comment(request.scenarios[0])}, on the {program.engine} engine.",
            "# Nothing is compiled: run it with Python, or step through it with `python -m pdb`.",
            "# It has three parts: the engines, which serve every model; this model's kernels; and its numbers.",
            f"# It needs numpy{' and Epiloom' * is_random}.",
            plain,
            f"\n# {' The kernels ':=^100}\n",
            re.sub(r"^from epiloom\..*?^\)\n", "", module.source, count=1, flags=re.MULTILINE | re.DOTALL),
            f"\n# {' The numbers, in days, people and money ':=^100}\n\n",
            "class _Given:",
            f"    State, Params, Work, Row, Drawn = State, Params, Work, Row, {'Drawn' if is_random else None}",
            f"    hooks = {{{', '.join(f'{hook!r}: [{names}]' for hook, names in hooks.items())}}}",
            *(f"    {name} = {_literal(value, len(name) + 7)}" for name, value in given.items()),
            "\n\ndef _results():",
            "    # Each variable, by row and then by its strata, with their labels.",
            "    _run = Run(_Given)",
            f"    _run.{engine}()" if grid.timeline and program.functions else "",
            "    return {",
            *results,
            "    }",
            '\n\nif __name__ == "__main__":',
            '    with np.errstate(all="ignore"):',
            '        print(*lines(_results()), sep="\\n")\n',
        ]
    )


class _Special(float):
    def __repr__(self) -> str:
        return f'float("{float(self)}")'


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _Special(value) if isinstance(value, float) and not math.isfinite(value) else value


def _literal(value: Any, indent: int) -> str:
    text = pprint.pformat(_plain(value), width=120 - indent, compact=True, sort_dicts=False)
    return text.replace("\n", "\n" + " " * indent)


class _Formulas:
    """numpy code for what is worked out from the recorded rows. Every array is by row and then by its axes."""

    def __init__(self, evaluate: Evaluator, fields: dict[Any, str]) -> None:
        self.evaluate, self.fields = evaluate, fields

    def of(self, value: Expr) -> str:
        op, axes = value.op, value.axes
        if op is Op.STORED:
            return f"_run[{self.fields[stored_array(value)]!r}]"
        if not value.reads & Dependence.STATE:
            return f"np.array({_plain(self.evaluate(value)[0])!r})"
        if op in _OPERATORS or op in FUNCTIONS:
            parts = [self._spread(argument, axes) for argument in value.args]
            return (
                _OPERATORS[op].format(*parts) if op in _OPERATORS else f"{FUNCTIONS[op]}({', '.join(parts)})"
            )
        (argument,) = value.args
        inner, own = self.of(argument), argument.axes
        sizes = tuple(axis.size for axis in axes)
        match op:
            case Op.NEW:
                return f"np.diff({inner}, axis=0, prepend=0)"
            case Op.PEAK:
                return f"np.maximum.accumulate({inner})"
            case Op.SUM | Op.LOOK_UP:
                return f"{inner}.sum(axis={tuple(1 + own.index(axis) for axis in own if axis not in axes)})"
            case Op.INDEX:
                places = (dict(value.place).get(axis, axis) for axis in own)
                picks = (
                    str(to) if isinstance(to, int) else f"np.indices({sizes})[{axes.index(to)}]"
                    for to in places
                )
                return f"{inner}[:, {', '.join(picks)}]"
            case Op.RADIUS:
                columns = [axis for axis in own if axis.is_primed and axis not in axes]
                order = (0, *(1 + own.index(a) for a in (*axes, *union(c.base for c in columns), *columns)))
                return f"radius({inner}.transpose{order}, {cell_count(columns)}).reshape({(-1, *sizes)})"
        return inner if own == axes else f"({self._spread(argument, axes)} * np.ones({sizes}))"

    def _spread(self, value: Expr, axes: Axes) -> str:
        picks = ", ".join(":" if axis in value.axes else "None" for axis in axes)
        return self.of(value) + f"[:, {picks}]" * (value.axes != axes)
