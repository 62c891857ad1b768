"""The benchmarks' model, as a spec and as the peers' hand-written code.

Age-structured SEIRS: each age has a million people, ten of them infectious. Contacts are 1 + 4 exp(-|a - b| / 2),
scaled so that the mean row sum is 12 a day. Stays are 3, 5 and 365 days. All four states are stored daily for a year.
Each peer gives an array by run, day, state and age.
"""

import numpy as np

DAYS, STEP, TOLERANCE, SEEDS = 365, 0.25, 1e-6, 10
ONSET, RECOVERY, WANING = 1 / 3, 1 / 5, 1 / 365
STATES = ["S", "E", "I", "R"]


def contacts(ages):
    raw = 1 + 4 * np.exp(-np.abs(np.subtract.outer(np.arange(ages), np.arange(ages))) / 2)
    return raw * 12 / raw.sum(axis=1).mean()


def start(ages, people=1e6):
    return np.array([people - SEEDS, 0, SEEDS, 0])[:, None] * np.ones(ages)


def spec(ages, days=DAYS):
    return f"""
time 0 to {days} days
strata age = {", ".join(f"a{age}" for age in range(ages))}
state S, E, I, R by age
group N = S, E, I, R
param place by age = {list(range(ages))}
param nearness = 1 + 4 * exp(-abs(place - place[age = age']) / 2)
param contacts = nearness * 12 * {ages} / sum(nearness) / day
param beta = 0.04
param size = 1e6 people
init S = size - {SEEDS} people
init I = {SEEDS} people
flow infection: S -> E rate beta * (contacts @ (I / N))
flow onset: E -> I rate 1 / 3 days
flow recovery: I -> R rate 1 / 5 days
flow waning: R -> S rate 1 / 365 days
"""


def stacked(results):
    """Returns Epiloom's dataset as an array like the peers'."""
    return np.stack([results[state].values[0] for state in STATES], axis=2)


def slopes(y, beta, matrix):
    susceptible, latent, infectious, recovered = y
    infection = beta * (matrix @ (infectious / y.sum(axis=0))) * susceptible
    onset, recovery, waning = ONSET * latent, RECOVERY * infectious, WANING * recovered
    return waning - infection, infection - onset, onset - recovery, recovery - waning


def with_diffrax(ages, is_batched=True):
    """Unless `is_batched`, it solves for one beta at each call, without `vmap`."""
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp

    matrix, first = jnp.asarray(contacts(ages)), jnp.asarray(start(ages))

    def solve(beta):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, beta: jnp.stack(slopes(y, beta, matrix))),
            diffrax.Tsit5(),
            0.0,
            float(DAYS),
            None,
            first,
            beta,
            saveat=diffrax.SaveAt(ts=jnp.arange(DAYS + 1.0)),
            stepsize_controller=diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE),
        ).ys

    if not is_batched:
        solve_one = jax.jit(solve)
        return lambda betas: [np.asarray(solve_one(beta)) for beta in betas]
    solve_all = jax.jit(jax.vmap(solve))
    return lambda betas: np.asarray(solve_all(jnp.asarray(betas)))


def with_scipy(ages, tolerance=TOLERANCE, method="RK45"):
    from scipy.integrate import solve_ivp

    matrix, first, days = contacts(ages), start(ages).ravel(), np.arange(DAYS + 1)

    def solve(beta):
        def change(t, y):
            return np.concatenate(slopes(y.reshape(4, ages), beta, matrix))

        solution = solve_ivp(change, (0, DAYS), first, method, days, rtol=tolerance, atol=tolerance)
        return solution.y.T.reshape(-1, 4, ages)

    return lambda betas: np.stack([solve(beta) for beta in betas])


def with_roadrunner(ages):
    import antimony
    import roadrunner

    matrix, first, lines = contacts(ages), start(ages), ["beta = 0.04"]
    for a in range(ages):
        force = " + ".join(f"{matrix[a, b]:.17g} * share{b}" for b in range(ages))
        lines += [f"species {state}_{a} = {first[at, a]}" for at, state in enumerate(STATES)]
        lines += [
            f"share{a} := I_{a} / (S_{a} + E_{a} + I_{a} + R_{a})",
            f"S_{a} -> E_{a}; beta * ({force}) * S_{a}",
            f"E_{a} -> I_{a}; {ONSET!r} * E_{a}",
            f"I_{a} -> R_{a}; {RECOVERY!r} * I_{a}",
            f"R_{a} -> S_{a}; {WANING!r} * R_{a}",
        ]
    antimony.loadAntimonyString("\n".join(lines))
    runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    runner.integrator.stiff = False
    runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = TOLERANCE
    runner.timeCourseSelections = [f"{state}_{a}" for state in STATES for a in range(ages)]

    def solve(beta):
        runner.reset()
        runner["beta"] = beta
        return np.asarray(runner.simulate(0, DAYS, DAYS + 1)).reshape(-1, 4, ages)

    return lambda betas: np.stack([solve(beta) for beta in betas])


def with_numba_loop(ages, people=1e6):
    import numba

    @numba.njit
    def simulate(random, runs, matrix, first):
        stored = np.empty((runs, DAYS + 1, 4, len(matrix)))
        chances = 1 - np.exp(-STEP * np.array([0, ONSET, RECOVERY, WANING]))
        share, moved = np.empty(len(matrix)), np.empty(4, np.int64)
        for run in range(runs):
            y = first.astype(np.int64)
            stored[run, 0] = y
            for day in range(1, DAYS + 1):
                for _ in range(round(1 / STEP)):
                    for b in range(len(matrix)):
                        share[b] = y[2, b] / (y[0, b] + y[1, b] + y[2, b] + y[3, b])
                    for a in range(len(matrix)):
                        force = 0.0
                        for b in range(len(matrix)):
                            force += matrix[a, b] * share[b]
                        chances[0] = 1 - np.exp(-STEP * 0.04 * force)
                        for state in range(4):
                            moved[state] = random.binomial(y[state, a], chances[state])
                        for state in range(4):
                            y[state, a] += moved[state - 1] - moved[state]
                stored[run, day] = y
        return stored

    return lambda runs: simulate(np.random.default_rng(1), runs, contacts(ages), start(ages, people))


def with_numpy(ages, people=1e6):
    def simulate(runs):
        random, matrix = np.random.default_rng(2), contacts(ages)
        y = np.tile(start(ages, people).astype(np.int64), (runs, 1, 1))
        rates = np.tile(np.array([0, ONSET, RECOVERY, WANING])[:, None], (runs, 1, ages))
        stored = np.empty((runs, DAYS + 1, 4, ages))
        stored[:, 0] = y
        for day in range(1, DAYS + 1):
            for _ in range(round(1 / STEP)):
                rates[:, 0] = 0.04 * (y[:, 2] / y.sum(axis=1)) @ matrix.T
                moved = random.binomial(y, -np.expm1(-STEP * rates))
                y += np.roll(moved, 1, axis=1) - moved
            stored[:, day] = y
        return stored

    return simulate
