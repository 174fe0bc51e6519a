"""Cells as numbers, dates and labels, and the kind of a column."""

import datetime

import numpy as np
import pytest

from torch_moo._errors import InputError
from torch_moo.tables import infer_kind, spreadsheet_text

MEASURE = [str(3 * n % 17) for n in range(40)]
REPEATED = [100_000 + n**3 for n in range(30)] * 3
IDENTIFYING = ("rownames", "id_student", "applicant_no", "StudentNumber", "student", "empid", "nr")
NAMES = [f"Ann{'a' * n}" for n in range(15)] * 4
PERSONAL = ("first_name", "LastName", "Surname", "first", "Employee_Name", "Vorname")


def kind_of(table):
    return infer_kind(table, table.names[1], np.arange(len(table))).kind


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "(12)", "−3", "1e3"], [1234.5, -12, -3, 1000]),
        (["1.234,5", "0,25", "1 000"], [1234.5, 0.25, 1000]),
        (["45 %", "7%"], [0.45, 0.07]),
        (["45,3 %", "(0,7%)", "0"], [0.453, -0.007, 0]),
        (["TRUE", "false"], [1, 0]),
        (["$ -", "$5"], [0, 5]),
        (["2:30 PM", "14:30:00", "1 day, 0:00:01.5"], [52_200, 52_200, 86_401.5]),
        (["1", "?", "NA", "", "#DIV/0!", "-"], [1] + [np.nan] * 5),
    ],
)
def test_numbers_are_read_as_people_write_them(column, cells, values):
    np.testing.assert_array_equal(column(cells).numbers("x"), values)


def test_a_comma_that_could_be_either_mark_needs_the_flag(column):
    cells = ["1,234", "5,678"]
    with pytest.raises(InputError, match=r"line 2: '1,234'.*--decimal"):
        column(cells).numbers("x")
    assert column(cells, decimal="comma").numbers("x").tolist() == [1.234, 5.678]
    assert column(cells, decimal="point").numbers("x").tolist() == [1234, 5678]


def test_a_date_that_could_have_either_order_needs_the_flag(column):
    cells = ["01/02/1970", "01/03/1970"]
    with pytest.raises(InputError, match="--date-order"):
        kind_of(column(cells))
    assert column(cells, date_order="dmy").read("x", "date").values.tolist() == [31, 59]
    assert column(cells, date_order="mdy").read("x", "date").values.tolist() == [1, 2]


def test_times_and_zones_count_as_parts_of_a_day(column):
    assert column(["1970-01-02T14:00+02:00", "1970-01-01 6:00 PM"]).read(
        "x", "date"
    ).values.tolist() == [
        1.5,
        0.75,
    ]


def test_marks_for_missing_can_be_added_and_removed(column):
    assert np.isnan(column(["-999.0", "1"], missing=("-999",)).numbers("x")).tolist() == [
        True,
        False,
    ]
    assert column(["NA", "EU"]).labels("x").codes.tolist() == [-1, 0]
    assert column(["NA", "EU"], not_missing=("NA",)).labels("x").names == ["EU", "NA"]


def test_spellings_of_a_label_are_one_label_under_the_most_common(column):
    labels = column(["Male", " MALE.", "Male", "1.0", "+1", "None"]).labels("x")
    assert [labels.names[code] for code in labels.codes] == ["Male"] * 3 + ["1.0"] * 2 + ["None"]


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("x", MEASURE, "number"),
        ("paid", MEASURE, "number"),
        ("x", [n**3 for n in range(40)], "number"),
        ("x", [f"{n / 7:.4f}" for n in range(40)], "number"),
        ("x", ["0", "1"] * 20, "number"),
        ("x", ["02134", "94110"] * 20, "category"),
        ("ZIP code", MEASURE, "category"),
        ("storeId", MEASURE, "category"),
        ("x", ["0", "1", "2", "3+"] * 10, "category"),
        ("x", ["none", "unknown"] * 20, "category"),
        ("x", [f"2020-01-{1 + n % 28:02}" for n in range(40)], "date"),
        ("x", range(1001, 1041), "identifier"),
        ("x", [400_000_000 + n**5 for n in range(40)], "identifier"),
        ("x", [f"person {n}" for n in range(40)], "identifier"),
        ("customer_id", [n**3 for n in range(40)], "identifier"),
        *((name, REPEATED, "identifier") for name in IDENTIFYING),
        *((name, REPEATED, "number") for name in ("salary", "no_of_visits", "students", "valid")),
        ("visits_no", [0] * 60 + list(range(25)) * 2, "number"),
        ("id_region", [1, 2, 3, 4] * 10, "category"),
        ("married_no", [0, 1] * 20, "number"),
        *((name, NAMES, "name") for name in PERSONAL),
        *((name, NAMES, "category") for name in ("city_name", "department", "last_job")),
        ("x", ["7"] * 40, "constant"),
        ("x", ["a", "A "] * 20, "constant"),
        ("x", [""] * 40, "constant"),
    ],
)
def test_the_kind_of_a_column(column, name, cells, kind):
    assert kind_of(column(cells, name)) == kind


@pytest.mark.parametrize("stray", ["about 5", "inf", "n.d."])
def test_a_stray_text_does_not_turn_a_measure_into_categories(column, stray):
    with pytest.raises(InputError, match=r"line 42.*--missing=.*--categorical x"):
        kind_of(column([*MEASURE, stray]))
    assert kind_of(column([*MEASURE, stray], missing=(stray,))) == "number"


def test_a_stray_text_outside_the_training_rows_gets_the_same_message(column):
    with pytest.raises(InputError, match=r"line 42.*--missing="):
        infer_kind(column([*MEASURE, "n.d."]), "x", np.arange(40))


def test_only_text_that_a_spreadsheet_would_run_is_escaped():
    cells = ["=1+1", "@SUM(A1)", "-cmd", "+x", "-1", "<=50K"]
    escaped = ["'=1+1", "'@SUM(A1)", "'-cmd", "'+x", "-1", "<=50K"]
    assert list(map(spreadsheet_text, cells)) == escaped


def test_a_bare_number_among_percentages_is_refused(column):
    with pytest.raises(InputError, match="line 3: '45' in column 'x' has no % sign"):
        column(["40%", "45", "7%"]).numbers("x")


def years_of(table):
    return [1970 + int(days // 365.25) for days in table.read("x", "date").values]


NOW = datetime.date.today().year


@pytest.mark.parametrize(
    "ago", [range(20, 82), range(99), range(1, 12), range(-25, 6), (60, 61), (90, 40, 2)]
)
def test_two_digit_years_keep_a_column_together_and_in_the_past_if_they_can(column, ago):
    years = [NOW - count for count in ago]
    table = column([f"30/06/{year % 100:02}" for year in years])
    assert years_of(table) == years
    assert f"as {min(years)} to {max(years)}" in table.read("x", "date").assumed[0]


def test_four_digit_years_or_the_flag_settle_the_century(column):
    assert years_of(column(["30/06/1905", "30/06/12"])) == [1905, 1912]
    assert years_of(column(["30/06/60"], latest_year=("2070",))) == [2060]
    assert years_of(column(["30/06/10"], latest_year=("X=2000", "2070"))) == [1910]
    for text, message in (("70", "from 1800 to 2199"), ("y=2000", "no column 'y'")):
        with pytest.raises(InputError, match=message):
            column(["30/06/10"], latest_year=(text,))


def test_no_birth_is_in_the_future(column):
    years = range(NOW - 104, NOW - 70)
    table = column([f"30/06/{year % 100:02}" for year in years], "Date of birth")
    assert f"as {years[0]} to {years[-1]}" in table.read("Date of birth", "date").assumed[0]
