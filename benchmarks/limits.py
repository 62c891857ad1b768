"""How near the kernels are to what one core can do, in arithmetic and in writing results to fresh memory."""

import numpy as np
import seirs
from timing import pin, race

import epiloom
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH

AGES, RUNS, TURNS, CHAINS = 16, 1000, 5_000_000, 12

PEAK = f"""
from epiloom.runtime.native.jit import ADDRESS, kernel
from epiloom.runtime.native.lanes import fma
from epiloom.runtime.native.memory import vectors

@kernel(ADDRESS)
def peak(address):
    v = vectors(address)
    {"; ".join(f"x{n} = v[{n}]" for n in range(CHAINS))}; a = v[{CHAINS}]
    for _ in range({TURNS}):
        {"; ".join(f"x{n} = fma(x{n}, a, a)" for n in range(CHAINS))}
    {"; ".join(f"v[{n}] = x{n}" for n in range(CHAINS))}
"""


def solver_steps(beta):
    """Counted by diffrax's run of the same method, as our engine does not report its own."""
    import diffrax
    import jax.numpy as jnp

    seirs.with_diffrax(AGES)
    term = diffrax.ODETerm(
        lambda t, y, _: jnp.stack(seirs.slopes(y, beta, jnp.asarray(seirs.contacts(AGES))))
    )
    control = diffrax.PIDController(seirs.TOLERANCE, seirs.TOLERANCE, norm=lambda x: jnp.abs(x).max())
    first = jnp.asarray(seirs.start(AGES))
    return int(
        diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, 365.0, seirs.STEP, first, stepsize_controller=control
        ).stats["num_steps"]
    )


def main():
    pin(1)
    model, cells, rows = epiloom.loads(seirs.spec(AGES)), 4 * AGES, seirs.DAYS + 1
    peak, scratch = native.load_source(PEAK, ["peak"])["peak"], np.full(WIDTH * (CHAINS + 1), 0.5)
    options = {"keep": seirs.STATES, "threads": 1}
    seconds, _ = race(
        {
            "peak": lambda: native.invoke(peak, scratch.ctypes.data),
            "memory": lambda: np.ones((RUNS, rows, cells)),
            "W1": lambda: model.run(params={"beta": np.linspace(0.03, 0.05, RUNS)}, **options),
            "W2": lambda: model.run(engine="stochastic", runs=RUNS, **options),
        }
    )
    pace, steps = TURNS * CHAINS * WIDTH / seconds["peak"], solver_steps(0.04)
    print(f"One core does {pace / 1e9:.1f} billion multiply-adds a second.")
    print(f"It fills fresh memory at {8 * RUNS * rows * cells / seconds['memory'] / 1e9:.1f} GB a second.")
    # A slope is the product and ten operations an age. A step is six slopes, and 57 multiply-adds a cell for the
    # stages, the error and the interpolant. A row is four a cell.
    slope = AGES**2 + 10 * AGES
    operations = {
        "W1": steps * (6 * slope + 57 * cells) + rows * 4 * cells,
        # A draw's quick path: two hashed uniforms, BTRS's constants and its first test.
        "W2": seirs.DAYS / seirs.STEP * (slope + 60 * cells),
    }
    for name, count in operations.items():
        arithmetic, writing = RUNS * count / pace / seconds[name], seconds["memory"] / seconds[name]
        print(
            f"{name}: {1000 * seconds[name] / RUNS:.3f} ms a run, of which its least arithmetic would take "
            f"{arithmetic:.0%} and writing its results {writing:.0%}."
        )


if __name__ == "__main__":
    main()
