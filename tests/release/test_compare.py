"""The comparisons allow additions, and catch each kind of break."""

import pytest
from release.compare import losses, option_breaks, signature_breaks
from release.probes import RELEASES

FLAG = {
    "required": False,
    "default": "a",
    "repeats": True,
    "takes_value": True,
    "choices": ["a", "b"],
    "min": 1,
    "max": None,
}


def test_the_first_release_is_recorded():
    """Without records, the other tests would have no cases."""
    assert "0.1.0" in RELEASES


@pytest.mark.parametrize(
    ("now", "is_break"),
    [
        ("(a, b=1, **options)", False),
        ("(a=0, b=1, c=None, *, seed=0)", False),
        ("(a, **options)", True),
        ("(a, c=1, **options)", True),
        ("(a, b=2, **options)", True),
        ("(a, b, **options)", True),
        ("(a, c=0, b=1, **options)", True),
        ("(a, *, b=1, **options)", True),
        ("(a, /, b=1, **options)", True),
        ("(a, b=1, *, c, **options)", True),
    ],
)
def test_signatures(now, is_break):
    assert bool(signature_breaks("(a, b=1, **options)", now)) == is_break


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        ({"choices": ["a", "c", "b"], "min": 0}, False),
        ({"choices": [], "min": None}, False),
        ({"required": True}, True),
        ({"default": "b"}, True),
        ({"repeats": False}, True),
        ({"takes_value": False}, True),
        ({"choices": ["a"]}, True),
        ({"min": 2}, True),
        ({"max": 9}, True),
    ],
)
def test_flags(change, is_break):
    assert bool(option_breaks(FLAG, FLAG | change)) == is_break


@pytest.mark.parametrize(
    ("now", "is_break"),
    [
        ({"table": {"columns": ["a", "b", "c"], "unit": "day"}, "new": 1}, False),
        ({"table": {"columns": ["b", "a"], "unit": "day"}}, True),
        ({"table": {"columns": ["a"], "unit": "day"}}, True),
        ({"table": {"columns": ["a", "b"], "unit": "year"}}, True),
        ({"table": {"columns": ["a", "b"]}}, True),
        ({"table": []}, True),
    ],
)
def test_nested_records(now, is_break):
    assert bool(losses({"table": {"columns": ["a", "b"], "unit": "day"}}, now)) == is_break
