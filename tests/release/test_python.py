"""A Python program written against a release keeps working, and a seed keeps its results."""

import functools

import pytest
from release import probes
from release.compare import ROUNDING, assert_numbers, losses, signature_breaks
from release.probes import RELEASES, cases, records

import epiloom

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")


@functools.cache
def _session(release):
    return probes.session(records(release, "python")["session"])


@pytest.fixture
def evaluate(release, shared_folder):
    return lambda expression: eval(expression, _session(release))


@pytest.mark.parametrize(("release", "path"), cases("python", "imports"))
def test_an_import_keeps_its_place_and_signature(release, path):
    released = records(release, "python")["imports"][path]
    assert probes.imported(path) is not None
    if released is not None:
        assert signature_breaks(released, probes.signature(probes.imported(path))) == []


@pytest.mark.parametrize("release", RELEASES)
def test_a_star_import_gives_the_released_names(release):
    paths = records(release, "python")["imports"]
    released = {path.removeprefix("epiloom:") for path in paths if path.startswith("epiloom:")}
    assert released - {"__version__"} <= set(epiloom.__all__)


def test_errors_and_warnings_keep_their_base_classes():
    for error in (epiloom.SpecError, epiloom.DataError, epiloom.RunError):
        assert issubclass(error, epiloom.EpiloomError)
    assert issubclass(epiloom.EpiloomError, Exception)
    assert issubclass(epiloom.EpiloomWarning, UserWarning)


@pytest.mark.parametrize(("release", "name"), cases("python", "members"))
def test_an_object_keeps_its_attributes_and_methods(release, name, evaluate):
    released, now = records(release, "python")["members"][name], probes.members(evaluate(name))
    assert released.keys() - now.keys() == set()
    for member, signature in released.items():
        assert (signature is None) == (now[member] is None), (
            f"{member}: a method for an attribute, or the reverse"
        )
        if signature is not None:
            assert signature_breaks(signature, now[member]) == [], member


@pytest.mark.parametrize(("release", "call"), cases("python", "structures"))
def test_a_result_keeps_its_columns_dimensions_and_keys(release, call, evaluate):
    assert losses(records(release, "python")["structures"][call], probes.structure(evaluate(call))) == []


@pytest.mark.parametrize(("release", "call"), cases("python", "numbers"))
def test_a_call_keeps_its_options_defaults_and_numbers(release, call, evaluate):
    assert_numbers(records(release, "python")["numbers"][call], probes.numbers(evaluate(call)), ROUNDING)


@pytest.mark.parametrize(("release", "call"), cases("python", "people"))
def test_a_seed_gives_the_same_people(release, call, evaluate):
    """A random stream is keyed by the generated name of its array, so renaming one fails here."""
    assert_numbers(records(release, "python")["people"][call], probes.numbers(evaluate(call)), rtol=0)
