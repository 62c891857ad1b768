"""The posterior predictive check, which tests whether a fitted model describes its data at all."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.ir.model import Model

#: A correct model leaves 5% of the data outside. With less than this fraction outside, it is only imperfect.
_MAX_OUTSIDE = 1 / 3
_FALSE_ALARM_RATE = 1e-4


def lack_of_fit(model: Model, groups: Mapping[str, xr.Dataset]) -> Iterator[Diagnostic]:
    """Yield a warning for each observation with too many values outside the 95% posterior predictive interval."""
    for name, observation in model.observations.items():
        data, predicted = groups["observed_data"][name].values, groups["posterior_predictive"][name].values
        known = ~np.isnan(data)
        low, high = np.nanquantile(predicted[:, :, known], [0.025, 0.975], axis=(0, 1))
        count, total = int(((data[known] < low) | (data[known] > high)).sum()), int(known.sum())
        if count > _MAX_OUTSIDE * total and bdtrc(count - 1, total, 0.05) < _FALSE_ALARM_RATE:
            yield diagnostic("fit-poor", observation.span, count=count, of=total, file=observation.path.name)
