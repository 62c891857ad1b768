"""The checks of a finished fit: whether it describes its data at all, and whether they can tell its params apart."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.ir.model import Model
from epiloom.inference.posterior import Fit

#: A correct model leaves 5% of the data outside. With less than this fraction outside, it is only imperfect.
_MAX_OUTSIDE = 1 / 3
_FALSE_ALARM_RATE = 1e-4
#: A percentage without its `%` is 100 times too large, less whatever the fit does to come closer to it.
_MAX_TARGET_RATIO = 20


def lack_of_fit(model: Model, groups: Mapping[str, xr.Dataset]) -> Iterator[Diagnostic]:
    """Yield a warning for each observation with too many values outside the 95% posterior predictive interval.

    A target has too few values to count, so it is enough that one is outside the 99% interval, or that the
    model's value is only a small fraction of it.
    """
    for name, observation in model.observations.items():
        if name not in groups["observed_data"]:
            continue
        data, predicted = groups["observed_data"][name].values, groups["posterior_predictive"][name].values
        known, tail = ~np.isnan(data), 0.025 if observation.path else 0.005
        low, high = np.nanquantile(predicted[:, :, known], [tail, 1 - tail], axis=(0, 1))
        count, total = int(((data[known] < low) | (data[known] > high)).sum()), int(known.sum())
        if observation.path is None:
            modelled = groups["posterior_predictive"][name].attrs["modelled_total"]
            if count:
                yield diagnostic("target-missed", observation.span, name=name)
            elif 0 < modelled < (stated := np.abs(data).sum()) / _MAX_TARGET_RATIO:
                yield diagnostic("target-other-scale", observation.span, name=name, ratio=stated / modelled)
        elif count > _MAX_OUTSIDE * total and bdtrc(count - 1, total, 0.05) < _FALSE_ALARM_RATE:
            yield diagnostic("fit-poor", observation.span, count=count, of=total, file=observation.path.name)


def confounding(fit: Fit) -> Iterator[Diagnostic]:
    """Yield a note if the data inform a combination of some fitted values, but not each of them."""
    table = fit.identifiability
    if len(confounded := table[table.confounded]):
        names = listing(list(dict.fromkeys([*confounded.index, *confounded.nearest])))
        yield diagnostic("fit-confounded", None, names=names)


def prior_conflicts(model: Model, fit: Fit) -> Iterator[Diagnostic]:
    """Yield a warning for each param that has a cell whose 95% interval lies beyond every draw from its prior."""
    found, prior = dict[str, Diagnostic](), fit.cells("prior")
    for name, cell in fit.cells().items():
        (low, high), draws = np.quantile(cell.values, [0.025, 0.975]), prior[name].values
        if "computed" not in cell.attrs and low < high and (high < draws.min() or low > draws.max()):
            distribution = model.definitions[str(cell.name)].distribution
            span, side = (
                distribution.span if distribution else None,
                "below" if high < draws.min() else "above",
            )
            found.setdefault(str(cell.name), diagnostic("fit-against-prior", span, name=name, side=side))
    yield from found.values()
