import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import r2_score, root_mean_squared_error

from torch_moo.fairness import regression_gap
from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute, intervals, score_numbers


def scores_of(predictions, targets, group, criterion, weights=None):
    blocks, attributes = [(slice(None), predictions)], [Attribute("g", range(group.max() + 1))]
    return score_numbers(blocks, targets, group[:, None], weights, attributes, criterion)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 4), st.integers(0, 3))
def test_the_gaps_are_those_of_scipy_and_pandas_with_weights_as_repeats(seed, groups, decimals):
    rng, group = np.random.default_rng(seed), np.arange(60) % groups
    rows = pd.DataFrame(rng.normal(size=(60, 2)).round(decimals), columns=["y", "p"]).assign(
        g=group
    )
    weights = rng.integers(4, size=60) + (rows.index < groups)
    parts = [part for _, part in rows.loc[rows.index.repeat(weights)].groupby("g")]
    expected = {
        "demographic_parity": max(
            scipy.stats.ks_2samp(a.p, b.p, method="asymp")[0] for a in parts for b in parts
        ),
        "mean_parity": np.ptp([part.p.mean() for part in parts]),
        "equal_error": np.ptp([root_mean_squared_error(part.y, part.p) for part in parts]),
    }
    options = {"sensitive_features": group, "sample_weight": weights}
    for criterion, value in expected.items():
        assert regression_gap(rows.y, rows.p, criterion=criterion, **options) == pytest.approx(
            value
        )
    scores = scores_of(rows.p.to_numpy()[None], rows.y.to_numpy(), group, "mean_parity", weights)
    assert scores.quality("r2")[0] == pytest.approx(r2_score(rows.y, rows.p, sample_weight=weights))


def test_one_group_has_no_gap_and_bad_numbers_are_named():
    assert np.isnan(regression_gap(None, [1, 2], sensitive_features=[0, 0]))
    for bad in (np.inf, None, "3", 1e80):
        with pytest.raises(ValueError, match=r"y_pred must hold finite numbers.*row 1,"):
            regression_gap(None, [1, bad], sensitive_features=[0, 1])


@pytest.mark.parametrize(
    ("criterion", "width"),
    [
        ("demographic_parity", 2 * scipy.stats.norm.cdf(0.25) - 1),
        ("mean_parity", 0.5),
        ("equal_error", np.sqrt(1.25) - 1),
    ],
)
def test_the_intervals_cover_the_truth(criterion, width):
    """Each of many models errs by a normal variable, which is 0.5 higher in one group."""
    rng, group = np.random.default_rng(0), np.arange(400) % 2
    predictions = 5 + rng.normal(size=(100, 400)) + group / 2
    found = intervals(scores_of(predictions, np.full(400, 5.0), group, criterion), "rmse")
    for name, truth in (("gap", width), ("ratio", 5 / 5.5), ("rmse", np.sqrt(1.125))):
        low, high = found[f"{name}_low"], found[f"{name}_high"]
        assert np.mean((low <= truth) & (truth <= high)) >= 0.9
        assert np.median(high - low) < 0.45


def test_r2_and_the_change_between_two_models_have_the_intervals_of_resampling():
    rng, group = np.random.default_rng(0), np.arange(1000) % 2
    targets = rng.normal(size=1000) + group
    pair = np.stack([targets, targets - group / 2]) + rng.normal(size=(2, 1000)) * [[0.5], [0.6]]
    scores, rows = (
        scores_of(pair, targets, group, "mean_parity"),
        rng.integers(1000, size=(600, 1000)),
    )
    errors = ((pair - targets) ** 2)[:, rows].mean(-1)
    r2 = np.percentile(1 - errors[0] / targets[rows].var(-1), [2.5, 97.5])
    assert scores.quality_interval("r2")[0] == pytest.approx(r2, abs=0.006)
    change = scores.change(pair, Sample(None, targets, group[:, None]), "rmse")
    worse = np.percentile(np.diff(np.sqrt(errors), axis=0), [2.5, 97.5])
    assert change.quality == pytest.approx(worse, abs=0.012)
    assert change.gaps[0, 0] < -0.5 < change.gaps[0, 1] < -0.3
