"""The methods of fitting by name, and the choice of one for a fit that names none."""

import importlib
import importlib.util
from typing import Any

from epiloom.compiler.common.diagnostics import listing, make_error
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.method import FitOptions, Method
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.simulation.param_values import bad_request

#: Each method's module and class, and the optional packages that it imports.
METHODS = {
    "ensemble": ("ensemble_sampler", "EnsembleSampler", ("emcee", "arviz")),
    "particle": ("particle_mcmc", "ParticleMcmc", ("arviz",)),
}


def method_class(name: str) -> type[Method[Any]]:
    """Import the method with this name, and return its class."""
    if not isinstance(name, str) or name not in METHODS:
        raise bad_request(f"`method` must be one of {listing(METHODS)}, not {name!r}")
    module, title, packages = METHODS[name]
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise make_error("fit-not-installed", None, package=package)
    found: type[Method[Any]] = getattr(importlib.import_module(f"epiloom.inference.{module}"), title)
    return found


def choose_method(likelihood: Likelihood, space: UnconstrainedSpace, options: FitOptions) -> tuple[str, str]:
    """Return the name of the method that suits a fit, and the reason, as a clause that can follow "because"."""
    if likelihood.is_random:
        return "particle", "the model is random"
    if options.particles is not None:
        return "particle", "the number of particles is given"
    if options.walkers is not None:
        return "ensemble", "the number of walkers is given"
    return "ensemble", "it needs no gradient"
