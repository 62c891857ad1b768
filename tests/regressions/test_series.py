"""Series that are legal, and read otherwise than they look."""

import pytest

import epiloom


def warned(folder, time, rows, options="beyond = hold"):
    (folder / "n.csv").write_text(rows.replace(" / ", "\n"))
    model = epiloom.loads(f'time {time}\nparam n by time = read("n.csv", {options})\noutput o = n', folder)
    return [each.code for each in model.warnings] == ["W601"]


@pytest.mark.parametrize(
    ("time", "heading", "expected"),
    [
        ("0 to 21 days", "week", True),
        ("0 to 21 days", "Time (weeks)", True),
        ("0 to 2 years", "model_month", True),
        ("2020-01-01 to 2023-01-01", "Year", True),
        ("0 to 3 weeks", "Weeks", False),
        ("0 to 21 days", "t", False),
        ("2020-01-01 to 2023-01-01", "day", False),
    ],
)
def test_a_heading_that_names_another_unit_is_warned_of(tmp_path, time, heading, expected):
    assert warned(tmp_path, time, f"{heading},n / 0,5 / 1,7") == expected


def test_dates_may_have_any_heading(tmp_path):
    assert not warned(tmp_path, "2020-01-01 to 2021-01-01", "week,n / 2020-01-01,5 / 2020-01-08,7")


@pytest.mark.parametrize(
    ("last", "options", "expected"),
    [
        ("1,7", "beyond = 0", True),
        ("1,7 / 2,NA", "beyond = 0, between = step", True),
        ("1,7 / 2,0", "beyond = 0", False),
        ("1,7", "beyond = 0, between = slope", False),
    ],
)
def test_a_last_value_that_lasts_no_time_is_warned_of(tmp_path, last, options, expected):
    assert warned(tmp_path, "0 to 9 days", f"day,n / 0,5 / {last}", options) == expected
