"""The engines for one run, in plain Python: the same steps as the compiled ones, for reading and for a debugger.

`emit --standalone` puts this text at the top of its script. It needs numpy alone, except that the random engines
draw through Epiloom's samplers, so that a seed gives the same people.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

LARGEST, ATTEMPTS = 1.7e308, 2**26

# The language's arithmetic. A condition is 1 or 0, and nothing may hide a NaN or an infinity.


def _strict(function: Any) -> Callable[..., Any]:
    return lambda *values: function(*values) + sum(0 * value for value in values)


exp, expm1, log, sqrt, floor, sin, cos = map(
    _strict, (np.exp, np.expm1, np.log, np.sqrt, np.floor, np.sin, np.cos)
)
minimum, maximum, power = map(_strict, (np.minimum, np.maximum, np.power))
less, at_most, greater, at_least = map(_strict, (np.less, np.less_equal, np.greater, np.greater_equal))
equal, unequal, logistic = map(_strict, (np.equal, np.not_equal, lambda x: 1 / (1 + np.exp(-x))))


def ratio(a: Any, b: Any) -> Any:
    return np.where((a == 0) & (b == 0), 0, np.divide(a, b)) + 0 * b


def choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(condition > 0, then, otherwise) + 0 * condition


def both(first: Any, second: Any) -> Any:
    return choose(first, second, 0)


def either(first: Any, second: Any) -> Any:
    return choose(first, 1, second)


def any_left(people: Any) -> bool:
    return bool(people > 0)


def product(result: Any, matrix: Any, vector: Any, _is_shared: int = 0) -> None:
    columns = math.isqrt(matrix.size * vector.size // result.size)
    result[...] = (vector.reshape(-1, columns) @ matrix.reshape(columns, -1)).reshape(result.shape)


class OutOfBounds(ArithmeticError):
    pass


def flag(clock: Any, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise OutOfBounds(f"{value} is not between {low} and {high}, at t = {clock.t} days")


def kernel(*_layouts: Any) -> Callable[[Any], Any]:
    """Where Epiloom would compile a function, this leaves it as it is."""
    return lambda function: function


# Memory.


class Layout:
    def __init__(self, name: str, lanes: int, fields: dict[str, Any], counts: Sequence[str] = ()) -> None:
        self.fields, self.counts = fields, counts

    def twin(self, name: str) -> "Layout":
        return self


def clock_layout(lanes: int) -> Layout:
    return Layout(
        "Clock", lanes, dict.fromkeys(("t", "probe", "earlier_probe", "at_break", "span", "moves_now"), ())
    )


class Block:
    """Named arrays that lie one after another in `_all`. An array by stage has one spare row."""

    def __init__(self, layout: Layout, counts: dict[str, int], values: dict[str, Any] | None = None) -> None:
        shapes = {
            k: [counts[n] + 1 if isinstance(n, str) else n for n in shape]
            for k, shape in layout.fields.items()
        }
        ends = np.cumsum([0, *map(math.prod, shapes.values())])
        spans = {name: slice(ends[at], ends[at + 1]) for at, name in enumerate(shapes)}
        self.__dict__.update(
            _all=np.zeros(ends[-1]), _spans=spans, **{n: counts.get(n, 0) for n in layout.counts}
        )
        self.__dict__.update(
            {name: self._all[spans[name]].reshape(shape) for name, shape in shapes.items() if shape}
        )
        for name, value in (values or {}).items():
            self._all[spans[name]][: np.size(value)] = np.ravel(value)

    def __getattr__(self, name: str) -> Any:
        if name not in self._spans:
            raise AttributeError(name)
        return self._all[self._spans[name].start]

    def __setattr__(self, name: str, value: Any) -> None:
        self._all[self._spans[name].start] = value

    def __repr__(self) -> str:
        return repr({name: getattr(self, name) for name in self._spans})


# Random draws.


def _sample(module: str, name: str, *arguments: int) -> None:
    from epiloom.runtime import native

    native.invoke(native.load_module(f"epiloom.runtime.sampling.{module}", [name])[name], *arguments)


class Binomial:
    def __init__(self, layout: Layout, *fields: str) -> None:
        self.layout, self.fields = layout, fields

    def __call__(self, clock: Any, trials: Block, chance: Block, drawn: Block, attempt: int = 0) -> None:
        first, last = drawn._spans[self.fields[0]], drawn._spans[self.fields[-1]]
        places = [
            each.ctypes.data + 8 * first.start for each in (trials._all, chance._all, drawn._all, clock.keys)
        ]
        self.draw(first.stop - first.start, last.stop - first.start, places, clock.step * ATTEMPTS + attempt)

    def draw(self, first: int, cells: int, places: list[int], counter: int) -> None:
        _sample("binomial", "binomial", cells, *places, counter)


class Poisson(Binomial):
    def draw(self, first: int, cells: int, places: list[int], counter: int) -> None:
        _sample("poisson", "poisson", cells, *places[1:], counter)


class Pick(Binomial):
    routine = ("hypergeometric", "pick")

    def draw(self, first: int, cells: int, places: list[int], counter: int) -> None:
        groups = math.prod(n for n in self.layout.fields[self.fields[0]] if not isinstance(n, str))
        items = (cells - first) // first
        for stage in range(first // groups):
            parts = (place + 8 * (first + stage * groups * items) for place in places[1:])
            _sample(*self.routine, items, groups, places[0] + 8 * stage * groups, *parts, counter)


class Multinomial(Pick):
    routine = ("binomial", "multinomial")


def _mix(word: int) -> int:
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        word %= 2**64
        word = (word ^ word >> shift) * multiplier
    return word


def _uniform(key: int, turn: int, gamma: int = 0x9E3779B97F4A7C15) -> float:
    return ((_mix(key * gamma + _mix(_mix((turn + 1) * gamma) + gamma)) >> 12) + 0.5) / 2**52


# The engines.


class Run:
    """`given` holds the layouts, the kernels by when they are called, and every number."""

    def __init__(self, given: Any) -> None:
        self.given, self.rows, self.breaks = given, list(given.rows), [given.start, *given.breaks, math.inf]
        self.clock = Block(clock_layout(1), {}, {"probe": given.start - given.slack})
        self.y, self.p = Block(given.State, given.counts, given.y), Block(given.Params, given.counts, given.p)
        self.w, self.row = Block(given.Work, given.counts), Block(given.Row, given.counts)
        self.draws = [Block(given.Drawn, given.counts) for _ in range(3)] if given.Drawn else []
        self.clock.__dict__.update(step=0, keys=self._keys() if self.draws else None)
        self.recorded: list[Any] = []

    def _keys(self) -> Any:
        from epiloom.runtime.sampling.keys import cell_keys

        lengths = (span.stop - span.start for span in self.draws[0]._spans.values())
        cells = np.concatenate([np.zeros(0, np.uint64), *map(cell_keys, self.given.draw_names, lengths)])
        run, keys = np.array([self.given.run_key], np.uint64), np.zeros_like(cells)
        _sample("streams", "fill_keys", len(cells), cells.ctypes.data, run.ctypes.data, 1, keys.ctypes.data)
        return keys

    def call(self, hook: str, y: Block, *out: Block) -> None:
        for function in self.given.hooks[hook]:
            function(self.clock, y, self.p, self.w, *out)

    def report(self, t: float, y: Block) -> None:
        self.clock.t = t
        self.call("report", y, self.row)
        self.recorded.append(self.row._all.copy())
        del self.rows[0]

    def pause(self, t: float) -> None:
        """Does what falls due at `t`, and records the row if there is one."""
        clock, probe = self.clock, t + self.given.slack
        clock.t, clock.at_break = t, self.breaks[0] <= probe
        if clock.at_break:
            clock.earlier_probe, clock.probe = clock.probe, probe
            self.breaks = [moment for moment in self.breaks if moment > probe]
            for name, (knots, values) in self.given.series.items():
                self.w._all[self.w._spans[name]] = np.ravel(values[np.searchsorted(knots, probe, "right")])
            self.call("breaks", self.y)
            self.call("events", self.y, *self.draws)
        self.call("peaks", self.y)
        while self.rows and self.rows[0] <= probe:
            self.report(t, self.y)
        clock.at_break = 0

    def stepped(self) -> None:
        while self.rows:
            self.pause(self.given.start + self.clock.step * self.given.step)
            if self.rows:
                self.call("advance", self.y, *self.draws)
            self.clock.__dict__["step"] += 1

    def exact(self) -> None:
        given, clock, t, moves = self.given, self.clock, self.given.start, False
        while True:
            if not moves:
                self.pause(t)
            if not self.rows:
                return
            self.call("advance", self.y, *self.draws)
            stop = min(self.breaks[0], self.rows[0], t + given.longest_step)
            move_time = t - np.log(_uniform(given.run_key, clock.step)) / getattr(self.w, given.pace)
            later, moves = min(move_time, stop), move_time < stop
            for point, weight in ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18)):
                clock.t, clock.span = t + point * (later - t), weight * (later - t)
                self.call("wait", self.y)
            t = clock.t = later
            clock.moves_now = moves
            self.call("jump", self.y, *self.draws)
            self.call("peaks", self.y)
            clock.__dict__["step"] += 1

    def ode(self) -> None:
        """Tsitouras's Runge-Kutta pair, with each cell's error held within the tolerances."""
        given, y, t, proposed = self.given, self.y._all, self.given.start, self.given.step
        trial, change = (Block(given.State, given.counts) for _ in range(2))
        least = Block(given.State, given.counts)._all - np.inf
        for state in given.people:
            least[self.y._spans[state]] = 0

        def slope(time: float, state: Any) -> Any:
            self.clock.t, trial._all[:] = time, np.maximum(state, least)
            self.call("advance", trial, change)
            return change._all.copy()

        # `atol` is in people, so it is scaled down where they are few.
        atol = given.atol * min(np.max(y, initial=1) / given.CROWD, 1)
        self.pause(t)
        first = slope(t, y)
        while self.rows:
            stop, proposed = min(self.breaks[0], self.rows[-1]), min(proposed, given.longest_step)
            reaches = t + 1.01 * proposed + given.slack >= stop
            h, slopes = stop - t if reaches else proposed, [first]
            try:
                for node, weights in zip(given.NODES, given.STAGES, strict=True):
                    slopes.append(slope(t + node * h, y + h * np.dot(weights, slopes)))
                after = trial._all.copy()
                size = np.maximum(abs(y), abs(after))
                # A small cell is held to a relative error, unless it is filling from nothing or meets a jump.
                small = np.minimum(given.rtol**0.5 * size + given.NOTHING, atol)
                small = np.where(size > given.FILLING * abs(y), atol, small)
                tolerance = given.rtol * size + (given.atol if proposed < given.SHORT * given.step else small)
                error = h * np.max(abs(np.dot(given.ERROR, slopes)) / tolerance, initial=0)
            except OutOfBounds:
                if proposed < given.slack:
                    raise
                error = math.inf
            growth = min(max(0.2, 0.9 * (error + 1e-10) ** -0.2), 10)
            proposed = max(proposed, h * growth) if reaches and error <= 1 else min(h, proposed) * growth
            if proposed < 1e-3 * given.slack:
                raise ArithmeticError(f"the solver cannot go on at t = {t} days")
            if not error <= 1:
                continue
            until = stop - 1.01 * given.slack if reaches else t + h
            gap = min(h / given.PEAK_POINTS, (self.rows[-1] - given.start) / given.PEAK_POINTS_IN_RUN)
            samples = [*np.arange(t, until, gap), until] if given.hooks["peaks"] else []
            for time in sorted({*samples, *takewhile(lambda row: row <= until, self.rows)}):  # noqa: B023
                bends = ((time - t) / h) ** np.arange(1, 4) @ np.dot(given.DENSE, slopes)
                self.clock.t, trial._all[:] = time, np.maximum(y + (time - t) * (first + bends), least)
                self.call("peaks", trial)
                if time == self.rows[0]:
                    self.report(time, trial)
            t, y[:], first = stop if reaches else t + h, after, slopes[-1]
            if reaches:
                self.pause(t)
                first = slope(t, y) if self.rows else first

    def __getitem__(self, name: str) -> Any:
        """What `report` recorded under this name, by row."""
        return np.array(self.recorded)[:, self.row._spans[name]].reshape(-1, *self.given.Row.fields[name])


def radius(matrices: Any, size: int) -> Any:
    return abs(np.linalg.eigvals(matrices.reshape(-1, size, size))).max(axis=-1)


def lines(results: dict[str, tuple[Any, list[list[str]]]]) -> Iterator[str]:
    """Each variable's last row."""
    for name, (values, labels) in results.items():
        for at in np.ndindex(values.shape[1:]):
            cell = ", ".join(axis[place] for axis, place in zip(labels, at, strict=True))
            yield f"{name}{f'[{cell}]' if cell else ''} = {values[-1][at]:.12g}"
