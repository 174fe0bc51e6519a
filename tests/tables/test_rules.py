"""The rules that --target, --sensitive and --where take."""

import pytest

from torch_moo._errors import InputError
from torch_moo.tables import Division, Filter


@pytest.mark.parametrize(
    ("rule", "groups"),
    [
        ("x:25", ["< 25", ">= 25", ">= 25", None]),
        ("x>25", ["<= 25", "<= 25", "> 25", None]),
        ("X<25", ["< 25", ">= 25", ">= 25", None]),
        ("2:60,25", ["< 25", ">= 25 and < 60", ">= 60", None]),
        ("x=25.0", ["not 25", "25", "not 25", None]),
        ("x=20,25", ["20", "25", "not 20 or 25", None]),
    ],
)
def test_a_rule_puts_each_row_in_its_group(column, rule, groups):
    table = column([20, 25, 60, "?"])
    labels = Division.parse(table, rule).apply(table)
    assert [[*labels.names, None][code] for code in labels.codes] == groups


def test_a_name_that_looks_like_a_rule_is_a_name(column):
    table = column([1, 2], "age>25")
    assert Division.parse(table, "age>25") == Division("age>25")
    assert Division.parse(table, "age>25:2") == Division("age>25", ">=", ("2",))


@pytest.mark.parametrize("rule", ["x:45%", "x:0.45", "x:45"])
def test_a_threshold_on_percentages_may_be_written_as_they_are_or_as_a_share(column, rule):
    table = column(["44.9%", "45%", "80%"])
    assert Division.parse(table, rule).apply(table).codes.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        ("x>=25", [0, 1, 1, 0]),
        ("x<25", [1, 0, 0, 0]),
        ("x=20,60", [1, 0, 1, 0]),
        ("x!=25", [1, 0, 1, 0]),
        ("x!=-1", [1, 1, 1, 0]),
        ("x!=N/A", [1, 1, 1, 0]),
    ],
)
def test_a_filter_keeps_the_rows_that_meet_it_and_no_empty_one(column, rule, kept):
    table = column([20, 25, 60, "N/A"])
    assert Filter.parse(table, rule).keeps(table).tolist() == kept


def test_a_threshold_must_be_a_number(column):
    with pytest.raises(InputError, match="a threshold must follow"):
        Division.parse(column([1, 2]), "x:high")


def test_a_measure_is_no_set_of_groups_and_its_median_is_suggested(column):
    with pytest.raises(InputError, match=r"21 different numbers.*--sensitive x:10;"):
        Division("x").check_groups(column(range(21)))
    Division("x").check_groups(column(range(20)))
