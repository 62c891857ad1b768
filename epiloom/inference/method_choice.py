"""The methods of fitting by name, and the choice of one for a fit that names none."""

import importlib
import importlib.util
from typing import Any

from epiloom.compiler.common.diagnostics import diagnostic, listing, make_error
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.method import FitOptions, Method
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.simulation.param_values import bad_request
from epiloom.runtime.simulation.run_errors import warn_all

#: Each method's module and class, and the optional packages that it imports.
METHODS = {
    "ensemble": ("ensemble_sampler", "EnsembleSampler", ("emcee", "arviz")),
    "nuts": ("nuts_sampler", "NutsSampler", ("arviz",)),
    "laplace": ("laplace", "Laplace", ("arviz",)),
    "particle": ("particle_mcmc", "ParticleMcmc", ("arviz",)),
}
#: The options that ask for a method. No other has them, except that `particle` has chains too.
_OWN_OPTIONS = {"particles": "particle", "walkers": "ensemble", "chains": "nuts"}
#: NUTS is chosen if the model reads this many estimated numbers, or if there are this many in all. With fewer, the
#: ensemble finishes before a gradient would be compiled.
_MANY_SLOW, _MANY = 8, 24


def _checked(name: str) -> str:
    """Return `name`, or raise an error if no method has it."""
    if not isinstance(name, str) or name not in METHODS:
        raise bad_request(f"`method` must be one of {listing(METHODS)}, not {name!r}")
    return name


def method_class(name: str) -> type[Method[Any]]:
    """Import the method with this name, and return its class."""
    module, title, packages = METHODS[_checked(name)]
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise make_error("fit-not-installed", None, package=package)
    found: type[Method[Any]] = getattr(importlib.import_module(f"epiloom.inference.{module}"), title)
    return found


def implied_method(likelihood: Likelihood, options: FitOptions) -> tuple[str, str]:
    """Return the method that the options or the model call for, or "", and the reason, as `choose_method` does.

    It raises an error if they conflict.
    """
    given = [option for option in _OWN_OPTIONS if getattr(options, option) is not None]
    if options.method is not None:
        name, reason = _checked(options.method), ""
    elif likelihood.is_random:
        name, reason = "particle", "the model is random"
    elif given:
        name, reason = _OWN_OPTIONS[given[0]], f"the number of {given[0]} is given"
    else:
        return "", ""
    if name != "particle":
        likelihood.require_deterministic(f"the method `{name}`")
    for option in given:
        if _OWN_OPTIONS[option] != name and (option, name) != ("chains", "particle"):
            raise bad_request(f"`{option}` is for the method `{_OWN_OPTIONS[option]}`, and not for `{name}`")
    return name, reason


def choose_method(likelihood: Likelihood, space: UnconstrainedSpace, options: FitOptions) -> tuple[str, str]:
    """Return the name of the method for a fit, and the reason, as a clause that can follow "because".

    The reason is "" for the method that was asked for. If a gradient is wanted and there is none, it warns of the
    cause, and returns the ensemble.
    """
    name, reason = implied_method(likelihood, options)
    if name in ("ensemble", "particle"):
        return name, reason
    target = LogPosterior(likelihood, space, 0)
    slow = int(target.slow.sum())
    if not name and space.size < _MANY_SLOW:
        return "ensemble", "few numbers are estimated"
    if not name and space.size < _MANY and slow < _MANY_SLOW:
        return "ensemble", "the model itself reads few of the estimated numbers"
    if obstacles := target.gradient_obstacles():
        change = [diagnostic("fit-no-gradient", None, method=name)] if name else []
        warn_all([*obstacles, *change], likelihood.spec)
        return "ensemble", "the posterior has no gradient"
    if name:
        return name, reason
    if space.size < _MANY and not target.has_compiled_gradient:
        return "ensemble", "a gradient of this model would take many runs"
    return "nuts", f"{space.size} numbers are estimated, and the posterior has a gradient"
