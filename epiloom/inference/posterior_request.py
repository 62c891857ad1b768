"""Makes a request take its fitted params from a posterior, without importing pandas unless there is one."""

from dataclasses import replace
from typing import Any

from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.runtime.simulation.driver import Request


def with_posterior(model: CheckedModel, request: Request, posterior: Any) -> Request:
    """Return the request with one joint draw of `posterior` for each run, in the fitted params that it does not set.

    `posterior` is a fit or the path of its file. With None, the request is returned as it is.
    """
    if posterior is None:
        return request
    from epiloom.inference.posterior import with_draws

    params = with_draws(model, request.params, posterior, request.runs, request.settings.seed)
    return replace(request, params=params)
