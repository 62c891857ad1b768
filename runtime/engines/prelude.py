"""Everything that a generated module imports: arithmetic, runtime checks, layouts and samplers."""

# Some names are imported only for generated modules to import from here.
# ruff: noqa: F401, F403
import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import Signature, signature

from epiloom.runtime.engines.abi import clock_layout
from epiloom.runtime.engines.solver_constants import ATTEMPTS, LARGEST
from epiloom.runtime.native import memory
from epiloom.runtime.native.buffers import count_of, first_cell, start_of
from epiloom.runtime.native.checked_math import *
from epiloom.runtime.native.flags import flag
from epiloom.runtime.native.jit import kernel
from epiloom.runtime.native.lanes import any_of
from epiloom.runtime.native.llvm_values import WORD, Value
from epiloom.runtime.native.matvec import add_transposed_product, product, sparse_product
from epiloom.runtime.native.memory_layout import Layout, Packed
from epiloom.runtime.native.operations import Builtin, operation


@operation("real -> real")
def holds(condition: Value) -> Value:
    """Return a stored condition unchanged. In a standalone script, this is what gives it `&` and `|`."""
    return condition


@operation("real -> bool")
def any_left(people: Value) -> Value:
    """Return whether `people` is above 0 in any lane."""
    return any_of(people > 0.0)


class _Sampler(Builtin):
    """A random draw in a generated kernel, over the named `fields`, which lie side by side in `layout`.

    It emits a call of the sampler `sampler_name`, which is compiled once for all models.
    """

    sampler_name: str

    def __init__(self, layout: Layout, *fields: str) -> None:
        def draw(clock: Any, trials: Any, chance: Any, drawn: Any, attempt: int = 0) -> None:
            """Stand for the draw in Python, where it cannot run."""
            raise TypeError("a sampler runs only as machine code")

        super().__init__(draw, lambda kinds: signature(types.none, *kinds), self._lower, is_routine=True)
        self.layout, self.fields = layout, fields

    def _lower(self, context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
        """Emit the code for a draw."""
        layout, names = self.layout, [*self.layout.fields, ""]

        def clock_count(name: str) -> Value:
            """Emit the load of one of the clock's integers."""
            return count_of(builder, call.args[0].layout, arguments[0], name).load(1, WORD)

        def start(name: str) -> Value:
            """Return the offset of an array in its block, in doubles."""
            return start_of(builder, layout, arguments[3], name) * layout.lanes

        def sample(sizes: Sequence[Value | int], places: Sequence[tuple[str, Value]]) -> None:
            """Emit one call of the sampler, with these sizes and arrays. An array is (block, offset in doubles)."""
            blocks = {
                n: Value(builder, builder.ptrtoint(b, WORD))
                for n, b in zip(("trials", "chance", "drawn"), arguments[1:], strict=False)
            }
            addresses = [
                (blocks[name] if name in blocks else clock_count(name)) + at * 8 for name, at in places
            ]
            counter = clock_count("step") * ATTEMPTS + (
                Value(builder, arguments[4]) if len(arguments) > 4 else 0
            )
            values = [
                WORD(v) if isinstance(v, int) else v.llvm
                for v in (clock_count(self.sampler_name), *sizes, *addresses, counter)
            ]
            memory.lower_call(context, builder, signature(types.none, *[types.int64] * len(values)), values)

        after = names[names.index(self.fields[-1]) + 1]
        self.emit(builder, sample, [start(name) for name in (*self.fields, after)])
        return context.get_dummy_value()

    def emit(self, builder: ir.IRBuilder, sample: Any, starts: list[Value]) -> None:
        """Emit the calls of the sampler. `starts` holds each array's offset, and the end of the last, in doubles."""
        inputs = ("trials", "chance") if self.sampler_name == "binomial" else ("chance",)
        sample([starts[-1] - starts[0]], [(name, starts[0]) for name in (*inputs, "drawn", "keys")])


class Binomial(_Sampler):
    """A binomial draw for each cell, into `drawn`. The block `trials` holds n, and `chance` the probability."""

    sampler_name = "binomial"


class Poisson(_Sampler):
    """A Poisson draw for each cell, into `drawn`. The block `chance` holds the mean."""

    sampler_name = "poisson"


class Dwell(_Sampler):
    """For each cohort with people, the age at which the first of them reaches the end of a dwell time.

    The fields are the people, the age, and the distribution's form, scale and cutoff. The result replaces the age.
    """

    sampler_name = "dwell"

    def emit(self, builder: ir.IRBuilder, sample: Any, starts: list[Value]) -> None:
        """Emit the call of the sampler."""
        sample([starts[1] - starts[0]], [(name, starts[0]) for name in ("trials", "chance", "drawn", "keys")])


class Pick(_Sampler):
    """A hypergeometric draw, without replacement.

    The first field, in `trials`, is how many people to draw. The other fields, in `chance`, are the populations that
    they are drawn from.
    """

    sampler_name = "pick"

    def emit(self, builder: ir.IRBuilder, sample: Any, starts: list[Value]) -> None:
        """Emit one call of the sampler, or a loop with one call for each stage of a dwell time."""

        def draw_groups(total: Value, first: Value, items: Value | int) -> None:
            """Emit the draw for all groups, whose totals start at `total` and whose items start at `first`."""
            sample(
                [items, groups], [("trials", total), *((name, first) for name in ("chance", "drawn", "keys"))]
            )

        def per_group(doubles: Value) -> Value:
            """Return a number of doubles divided by the number of groups."""
            return Value(builder, builder.sdiv(doubles.llvm, WORD(groups)))

        total, first = (self.layout.fields[name] for name in self.fields[:2])
        by_stage = bool(total) and isinstance(total[0], str)
        groups = math.prod(map(int, total[by_stage:])) * self.layout.lanes
        if not by_stage:
            return draw_groups(starts[0], starts[1], per_group(starts[-1] - starts[1]))
        items = math.prod(map(int, first[1:])) * self.layout.lanes // groups
        with cgutils.for_range(builder, per_group(starts[1] - starts[0]).llvm) as loop:
            stage = Value(builder, loop.index)
            return draw_groups(starts[0] + stage * groups, starts[1] + stage * (groups * items), items)


class Multinomial(Pick):
    """A multinomial draw: the first field, in `trials`, is shared out in proportion to the second, in `chance`."""

    sampler_name = "multinomial"


class _Variate(_Sampler):
    """A standard variate for each cell, into `drawn`. The block `trials` holds the number of the period."""

    def emit(self, builder: ir.IRBuilder, sample: Any, starts: list[Value]) -> None:
        """Emit one call of the sampler."""
        sample(
            [starts[-1] - starts[0]], [(name, starts[0]) for name in ("trials", "chance", "drawn", "keys")]
        )


class Uniform(_Variate):
    """A uniform draw between 0 and 1."""

    sampler_name = "uniform"


class Normal(_Variate):
    """A normal draw with mean 0 and standard deviation 1."""

    sampler_name = "normal"


class Gamma(_Variate):
    """A gamma draw with scale 1. The block `chance` holds the shape."""

    sampler_name = "gamma"


class Recall(Builtin):
    """A reading of the run's history in a generated kernel. It emits a call of `history.recall` on three arrays."""

    def __init__(
        self, layout: Layout, result: str, kept: str, delays: str, before_jumps: bool = False
    ) -> None:
        def recall(clock: Any, w: Any) -> None:
            """Stand for the call in Python, where it cannot run."""
            raise TypeError("the history is read only by machine code")

        super().__init__(recall, lambda kinds: signature(types.none, *kinds), self._lower, is_routine=True)
        self.layout, self.fields, self.before_jumps = layout, (result, kept, delays), before_jumps

    def _lower(self, context: Any, builder: ir.IRBuilder, call: Signature, arguments: Sequence[Any]) -> Any:
        """Emit the call."""
        clock, w = arguments
        function, history = (
            count_of(builder, call.args[0].layout, clock, name).load(1, WORD).llvm
            for name in ("recall", "history")
        )
        arrays = (first_cell(builder, self.layout, w, name).pointer for name in self.fields)
        values = [function, history, clock, *arrays, WORD(int(self.before_jumps))]
        return memory.lower_call(
            context, builder, signature(types.none, *[types.int64] * len(values)), values
        )
