"""Call the samplers on numpy arrays. Run as a script, it prints a digest of draws from all of them."""

import hashlib

import numpy as np

from epiloom.runtime.native import cache as native
from epiloom.runtime.sampling.keys import cell_keys

MODULES = {
    "binomial": ("binomial", ["binomial", "multinomial"]),
    "multinomial": ("binomial", ["binomial", "multinomial"]),
    "poisson": ("poisson", ["poisson"]),
    "pick": ("hypergeometric", ["pick"]),
    "fill_keys": ("streams", ["fill_keys"]),
}


def address(name):
    module, functions = MODULES[name]
    return native.load_module(f"epiloom.runtime.sampling.{module}", functions)[name]


def draw(name, *parameters, keys=None, counter=0):
    """Draws in the shape of the last parameter. Each call also checks that its neighbours are left alone."""
    parameters = [np.ascontiguousarray(each, dtype=float) for each in parameters]
    shape, size = parameters[-1].shape, parameters[-1].size
    keys = cell_keys(name, size) if keys is None else np.ascontiguousarray(keys, dtype=np.uint64)
    fenced = np.full(size + 40, -7.0)
    drawn = fenced[17 : 17 + size]
    native.invoke(address(name), *shape, *(each.ctypes.data for each in (*parameters, drawn, keys)), counter)
    assert np.all(fenced[:17] == -7) and np.all(fenced[17 + size :] == -7)
    return drawn.reshape(shape)


def mixture(name, size=5000):
    """Parameters that take every path through a sampler, with the elements along the last axis."""
    random = np.random.default_rng(1)

    def spread(low, high, *rows):
        return np.ldexp(random.uniform(0.5, 1, (*rows, size)), random.integers(low, high, (*rows, size)))

    if name == "binomial":
        chance = spread(-16, 1)
        return [np.floor(spread(-1, 24)), np.where(random.random(size) < 0.3, 1 - chance, chance)]
    if name == "poisson":
        return [spread(-6, 16)]
    return [np.floor(spread(-1, 16)), np.floor(spread(-3, 16, 3))]


def digest():
    names = ("binomial", "multinomial", "poisson", "pick")
    return hashlib.sha256(b"".join(draw(name, *mixture(name)).tobytes() for name in names)).hexdigest()


if __name__ == "__main__":
    print(digest())
