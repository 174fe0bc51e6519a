"""Which class is positive."""

from types import SimpleNamespace

import pytest

from torch_moo._errors import InputError
from torch_moo.runs.fair._target import find_target
from torch_moo.tables import ReadOptions, read_table


@pytest.fixture
def column(tmp_path):
    def column(cells):
        (tmp_path / "t").write_text("n,x\n" + "".join(f"0,{cell}\n" for cell in cells))
        return read_table(tmp_path / "t", ReadOptions(header_row=1))

    return column


def target_of(table, rule, positive):
    return find_target(table, SimpleNamespace(target=rule, positive=positive, outcome=None))


@pytest.mark.parametrize(
    ("cells", "rule", "positive", "classes"),
    [
        (["yes", "yes", "no"], "x", [], [1, 1, 0]),
        (["Approved", "Approved", "Rejected"], "x", [], [1, 1, 0]),
        ([-1, 1, 1], "x", [], [0, 1, 1]),
        (["low", "high", "low", ""], "x", [], [0, 1, 0, -1]),
        (["low", "high", "low"], "x", ["LOW"], [1, 0, 1]),
        (["a", "b", "c"], "x", ["a", "c"], [1, 0, 1]),
        (["a", "b", "c"], "x=b", [], [0, 1, 0]),
        ([9, 10, 11], "x:10", [], [0, 1, 1]),
        ([9, 10, 11], "x<=10", [], [1, 1, 0]),
    ],
)
def test_the_positive_class(column, cells, rule, positive, classes):
    table = column(cells)
    assert target_of(table, rule, positive).read(table)[0].tolist() == classes


@pytest.mark.parametrize(
    ("cells", "rule", "positive", "message"),
    [
        ([1, 2, 3], "x", [], "--target x:2"),
        (["good", "bad"], "x", ["god"], "Did you mean 'good'"),
    ],
)
def test_an_unusable_target_gets_its_cause(column, cells, rule, positive, message):
    with pytest.raises(InputError, match=message):
        target_of(column(cells), rule, positive)


def test_a_test_file_with_other_labels_is_refused(column):
    target = target_of(column(["yes", "no"]), "x", [])
    with pytest.raises(InputError, match="has the class '0'"):
        target.read(column([1, 0]))
