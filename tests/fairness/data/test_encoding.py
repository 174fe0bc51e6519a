import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from torch_moo.fairness.data import (
    Categories,
    Features,
    OneHot,
    Pipeline,
    Sample,
    as_table,
    assign_folds,
    encode,
    fit_coding,
)
from torch_moo.fairness.data._sample import split_rows


@pytest.mark.parametrize("categories", [3, 900])
def test_dense_and_sparse_features_are_standardised_numbers_and_one_hot_categories(categories):
    codes = np.arange(1000) % categories
    numbers = np.where(codes == 1, np.nan, np.sqrt(np.arange(1000)))
    columns = [Categories(codes, list(map(str, range(categories)))), numbers]
    features = encode([fit_coding("x", column) for column in columns], columns, 1000)
    assert scipy.sparse.issparse(features) == (categories == 900)
    scaled = np.nan_to_num((numbers - np.nanmean(numbers)) / np.nanstd(numbers))
    expected = np.column_stack([np.eye(categories)[codes], scaled, codes == 1])
    np.testing.assert_allclose(scipy.sparse.csr_matrix(features).toarray(), expected, atol=1e-6)


def test_too_many_categories_are_refused():
    with pytest.raises(ValueError, match=r"10,001 categories.*limit is 10,000"):
        fit_coding("x", Categories(np.arange(10_001), list(map(str, range(10_001)))))


@given(st.integers(0, 1000), st.integers(30, 200))
def test_a_split_uses_each_row_once_and_trains_on_every_class_of_every_group(seed, rows):
    rng = np.random.default_rng(seed)
    targets, groups = rng.integers(2, size=rows), rng.geometric(0.6, size=(rows, 1)) - 1
    parts = split_rows(Sample(None, targets, groups), [0.2, 0.2], seed)
    assert sorted(np.concatenate(parts)) == list(range(rows))
    cells = 2 * groups[:, 0] + targets
    assert set(cells[parts[0]]) == set(cells)


@given(st.integers(0, 1000), st.booleans())
def test_a_persons_rows_stay_in_one_split_and_one_fold(seed, is_number):
    rng = np.random.default_rng(seed)
    people = rng.integers(80, size=400) * 7
    targets = rng.normal(size=400) if is_number else rng.choice(3, 400, p=[0.6, 0.39, 0.01])
    rows = Sample(None, targets, (people // 7 % 2)[:, None], people=people)
    parts = split_rows(rows, [0.2, 0.2], seed)
    assert sorted(np.concatenate(parts)) == list(range(400))
    assert sum(len(set(people[part])) for part in parts) == len(set(people))
    assert is_number or set(targets[parts[0]]) == set(targets)
    assert pd.Series(assign_folds(rows, seed)).groupby(people).nunique().max() == 1


def test_a_category_needs_enough_people_and_not_only_rows():
    codes = np.repeat([0, 1, 2], [10, 9, 50])
    people = np.r_[range(19), np.arange(50) % 3 + 19]
    coding = fit_coding("x", Categories(codes, "abc"), fewest=10, people=people)
    assert coding == OneHot(["a"], False, pytest.approx(59 / 69))


DAYS = [datetime.date(1970, 1, 2), None, datetime.date(9999, 12, 31)]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Series([Decimal("1.5"), None, 3]), [1.5, 3]),
        (pd.Series([1.5, pd.NA, Fraction(3)]), [1.5, 3]),
        (
            pd.Series([Decimal("1.5"), None, Decimal(3)], dtype=pd.ArrowDtype(pa.decimal128(4, 1))),
            [1.5, 3],
        ),
        (pd.Series(DAYS), [86_400, 253_402_214_400]),
        (
            pd.Series([datetime.timedelta(1), None, datetime.timedelta(2)], dtype=object),
            [86_400, 172_800],
        ),
        (pd.Series([1, None, 3], dtype="category"), None),
        (pd.Series([1, None, "3+"]), None),
    ],
)
def test_objects_that_are_numbers_or_times_are_read_as_numbers(column, expected):
    rows = Sample(None, np.array([0, 1, 0]), np.zeros((3, 1), int))
    features = Features(as_table(column.to_frame("x")), Pipeline(rows), ())
    coding = features.codings["x"]
    assert isinstance(coding, OneHot) if expected is None else [coding.low, coding.high] == expected
