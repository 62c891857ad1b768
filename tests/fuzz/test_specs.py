"""Any text gives a model or a diagnostic; and any model gives, on each engine, a module or a diagnostic.

The discrete engine's module is run too, interpreted, and must give finite numbers or a diagnostic.
"""

import ast
import warnings

import numpy as np
import pytest
from differential.interpreter import interpreted

import epiloom
from epiloom.compiler.ir.engines import ENGINES
from epiloom.export.check_summary import check_summary
from fuzz.campaign import campaign, seeds
from fuzz.specs import SOUND, TABLES, spec


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in TABLES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    # Numbers such as 1e15 make long runs, which these limits refuse sooner than the usual ones would.
    for limit in ("ROWS", "BREAKS", "STAY", "STEPS"):
        monkeypatch.setenv(f"EPILOOM_MAX_{limit}", "5000")


def is_fit_to_show(error):
    lines = str(error).split("\n")
    return bool(error.diagnostics) and all(line.isprintable() for line in lines)


def run(model):
    with interpreted():
        results = model.run(engine="discrete", scenarios=model.scenarios[-1], threads=1)
    assert all(np.isfinite(values).all() for values in results.values())
    assert all(results[name].min() > -1e-9 for name in model.spec.states if name in results)


def attempt(text):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", epiloom.EpiloomWarning)
        try:
            model = epiloom.loads(text)
        except epiloom.EpiloomError as error:
            assert is_fit_to_show(error)
            assert all(each.span for each in error.diagnostics if each.severity == "error")
            return error.diagnostics[0].code[:2]
        outcome = "refused by every engine"
        for engine in ENGINES:
            try:
                ast.parse(model.source(engine))
                check_summary(model.programs, engine=engine)
                outcome = "lowered"
                if engine == "discrete":
                    run(model)
            except epiloom.EpiloomError as error:
                assert is_fit_to_show(error)
        return outcome


@pytest.mark.parametrize("text", SOUND, ids=range(len(SOUND)))
def test_the_specs_that_are_changed_start_sound(text):
    assert attempt(text) == "lowered"


def test_any_text_gives_a_model_or_a_diagnostic():
    numbers = seeds(500)
    outcomes, crashes = campaign(spec, attempt, numbers)
    assert not crashes
    # A fuzzer that never got past the parser would prove little.
    assert outcomes["lowered"] > len(numbers) / 20
    assert all(outcomes[kind] for kind in ("E1", "E2", "E3", "E4", "E5"))
