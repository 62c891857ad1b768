"""Every public function shows its arguments in its signature, and documents them and its result."""

import importlib
import inspect
import re
from dataclasses import fields
from functools import cached_property

import pytest

import epiloom
import epiloom.economics
from epiloom.analysis.cea import CEAResult
from epiloom.analysis.dsa import DSAResult
from epiloom.analysis.options import RunOptions
from epiloom.analysis.psa import PSAResult
from epiloom.analysis.sweep import SweepResult
from epiloom.analysis.verification import VerificationResult
from epiloom.forecasting.backtest import Backtest
from epiloom.forecasting.forecast import Forecast
from epiloom.inference.posterior import Fit

CLASSES = [epiloom.Model, CEAResult, DSAResult, PSAResult, SweepResult, VerificationResult, Fit]
CLASSES += [epiloom.economics.ProbabilisticAnalysis, Forecast, Backtest]
#: Modules whose `__all__` is public.
MODULES = ["epiloom", "epiloom.economics", "epiloom.plots"]
FUNCTIONS = [
    *(f"{module}:{name}" for module in MODULES for name in importlib.import_module(module).__all__),
    *(f"epiloom.compiler.diagram:{name}" for name in ("dot", "mermaid", "svg")),
    *(f"epiloom.compiler.equations:{name}" for name in ("latex", "markdown")),
    "epiloom.compiler.differences:differences",
    "epiloom.runtime.saving:save",
    "epiloom.cli:main",
]


def public_functions():
    functions = {}
    for path in FUNCTIONS:
        module, name = path.split(":")
        if inspect.isfunction(function := getattr(importlib.import_module(module), name)):
            functions[path] = function
    for owner in CLASSES:
        for name, member in inspect.getmembers(owner, inspect.isfunction):
            if not name.startswith("_"):
                functions[f"{owner.__name__}.{name}"] = member
    return [pytest.param(function, id=name) for name, function in functions.items()]


def documented_arguments(function):
    """The names under `Args:` in a Google-style docstring."""
    section = re.search(r"^Args:\n((?: +.*\n?)+)", inspect.getdoc(function) or "", re.MULTILINE)
    return re.findall(r"^ {4}(\w+): \S", section[1], re.MULTILINE) if section else []


@pytest.mark.parametrize("function", public_functions())
def test_no_argument_is_hidden(function):
    parameters = inspect.signature(function).parameters.values()
    assert [each.name for each in parameters if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL)] == []


@pytest.mark.parametrize("function", public_functions())
def test_the_arguments_and_the_result_are_documented(function):
    signature = inspect.signature(function)
    assert inspect.getdoc(function)
    assert set(documented_arguments(function)) == set(signature.parameters) - {"self"}
    if signature.return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields):$", inspect.getdoc(function), re.MULTILINE)


@pytest.mark.parametrize("owner", CLASSES)
def test_properties_are_documented(owner):
    properties = inspect.getmembers(owner, lambda member: isinstance(member, property | cached_property))
    assert [name for name, member in properties if not member.__doc__] == []


def test_the_methods_of_a_model_agree_on_shared_defaults():
    """Only `runs` differs, since each analysis has its own usual number."""
    shared = {field.name: field.default for field in fields(RunOptions) if field.name != "runs"}
    for name, method in inspect.getmembers(epiloom.Model, inspect.isfunction):
        for parameter in inspect.signature(method).parameters.values():
            assert parameter.default == shared.get(parameter.name, parameter.default), (name, parameter.name)


def test_a_misspelt_argument_is_reported_by_the_method_that_was_called():
    with pytest.raises(TypeError, match=r"Model\.psa\(\) got an unexpected keyword argument 'thread'"):
        epiloom.load("sir").psa(thread=1)
