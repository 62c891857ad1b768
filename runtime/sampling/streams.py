"""Counter-based random numbers: each is a pure function of a key, a counter and its place among the draws.

Nothing has a state, so a result cannot depend on threads, lanes or the order of the work.
"""

from epiloom.runtime.native.elementary import bits_of
from epiloom.runtime.native.jit import ADDRESS, INTEGER, kernel
from epiloom.runtime.native.llvm_values import DOUBLE, Value
from epiloom.runtime.native.memory import integers
from epiloom.runtime.native.operations import operation
from epiloom.runtime.sampling.keys import GAMMA, MULTIPLIERS, SHIFTS


def _mix(word: Value) -> Value:
    """Return SplitMix64's finaliser of a word: a one-to-one map in which each input bit affects every output bit."""
    word = (word ^ (word >> SHIFTS[0])) * MULTIPLIERS[0]
    word = (word ^ (word >> SHIFTS[1])) * MULTIPLIERS[1]
    return word ^ (word >> SHIFTS[2])


@operation("word, int -> word")
def salt(counter: Value, draw: Value) -> Value:
    """Return the word that all keys share for one draw under one counter. Neighbours get unrelated salts."""
    return _mix(_mix((counter + 1) * GAMMA) + (draw + 1) * GAMMA)


@operation("word, word -> real")
def uniform(key: Value, shared_salt: Value) -> Value:
    """Return one of 2**52 evenly spaced numbers strictly between 0 and 1, from a key and a salt.

    It is the key-th number of the SplitMix64 sequence that starts at the salt, so keys 0, 1, 2 are sound.
    """
    return ((_mix(key * GAMMA + shared_salt) >> 12) | bits_of(1.0)).view(DOUBLE) - (1 - 2.0**-53)


@operation("word, word -> word")
def combine(cell_key: Value, run_key: Value) -> Value:
    """Return the key of one cell in one run."""
    return _mix(cell_key * GAMMA + _mix(run_key + GAMMA))


@kernel(INTEGER, ADDRESS, ADDRESS, INTEGER, ADDRESS)
def fill_keys(count: int, cell_keys: int, run_keys: int, lanes: int, keys: int) -> None:
    """Make keys[cell, lane] from cell_keys[cell] and run_keys[lane], for `count` cells."""
    cells, runs, combined = integers(cell_keys), integers(run_keys), integers(keys)
    for cell in range(count):
        for lane in range(lanes):
            combined[cell * lanes + lane] = combine(cells[cell], runs[lane])
