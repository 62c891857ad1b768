"""The numerical constants of the ODE engine's steppers. A standalone script gets a copy, so it imports nothing."""

#: A run is stiff if a fast rate holds its steps below this many days and it would need more than the first number of
#: them, or if it would need more than the second. A rate of 1 a day over a century is neither.
STIFF_STEP, STIFF_STEP_COUNTS = 0.1, (2_000, 100_000)
#: This many steps must speak for a change of method. Each explicit step that stability does not limit takes `DOUBT`
#: from them, or adds `LAST_RESORT` if it is below the share `HOPELESS` of the run. An implicit step speaks for explicit
#: ones if its length times the fastest rate is below `EXPLICIT_REACH`, since they are stable up to 3.5.
EVIDENCE, DOUBT, LAST_RESORT, HOPELESS, EXPLICIT_REACH = 25, 0.25, 0.05, 2e-6, 2.0
#: Newton's method ends once its remaining error is this share of the tolerance. It gives up after
#: `NEWTON_ITERATIONS`, and from `SLOW_ITERATIONS` the next step is no longer than this one.
NEWTON_TOLERANCE, NEWTON_ITERATIONS, SLOW_ITERATIONS = 0.01, 10, 8
#: The least and the greatest share by which a cell is perturbed to find the Jacobian. A small one keeps to the cell's
#: own side of a kink. It must be `ABOVE_ROUNDING` times what rounding does in a step, or the differences are noise.
PERTURBATIONS, ABOVE_ROUNDING = (1e-11, 1e-7), 1e4
#: The relative error in a sum of flows. Where fast flows cancel, it can hide a slow one, and so a run is refused once
#: it may have changed a cell by the share `MOST_ROUNDING`.
ROUNDING, MOST_ROUNDING = 4e-16, 1e-4
#: A total is rough if a step's estimate of its error, as a multiple of the tolerance, is above `ROUGH_ERROR` plus
#: `INHERITED` times that of the states. Quadrature could not remove the error that it inherits from them. For
#: `WARY_STEPS` steps after a total has been rough, quadrature checks it, and the share `WARY` of that limit applies.
#: The number of steps is a power of 2, so that it can be counted down in exact fractions.
ROUGH_ERROR, INHERITED, WARY, WARY_STEPS = 0.5, 6.0, 0.2, 8
#: The dense output is less accurate than the step, above all where a count runs out. A quadrature that differs from
#: the step by less than this many times the states' error may owe that to the dense output, and is not preferred.
INTERPOLATED_ERROR = 50.0
#: Clenshaw-Curtis quadrature of rough totals, on 0 to 1. Its error is measured by the last two coefficients of the
#: Chebyshev series, whose weights are `PANEL_ERRORS`.
PANEL_POINTS = (
    *(0.0, 0.03806023374435663, 0.1464466094067262, 0.3086582838174551, 0.5),
    *(0.6913417161825449, 0.8535533905932737, 0.9619397662556434, 1.0),
)
PANEL_WEIGHTS = (
    *(1 / 126, 8 / 63 - 4 * 2**0.5 / 105, 44 / 315, 8 / 63 + 4 * 2**0.5 / 105, 62 / 315),
    *(8 / 63 + 4 * 2**0.5 / 105, 44 / 315, 8 / 63 - 4 * 2**0.5 / 105, 1 / 126),
)
PANEL_ERRORS = (
    (0.0625, -0.125, 0.125, -0.125, 0.125, -0.125, 0.125, -0.125, 0.0625),
    (
        *(0.125, -0.23096988312782168, 0.1767766952966369, -0.09567085809127245, 0.0),
        *(0.09567085809127245, -0.1767766952966369, 0.23096988312782168, -0.125),
    ),
)
#: How many panels a step may take, beyond its share of the most steps that a run may take.
SPARE_PANELS = 100_000
