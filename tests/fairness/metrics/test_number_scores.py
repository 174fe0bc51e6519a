import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import r2_score, root_mean_squared_error

from torch_moo.fairness import regression_gap
from torch_moo.fairness.metrics import Attribute, NumberScores, Rows, intervals


def scores_of(predictions, targets, group, criterion, weights=None, people=None):
    rows = Rows(targets, group[:, None], weights, people)
    return NumberScores(predictions, rows, [Attribute("g", range(group.max() + 1))], criterion)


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
    change = scores.change("rmse")
    worse = np.percentile(np.diff(np.sqrt(errors), axis=0), [2.5, 97.5])
    assert change.quality == pytest.approx(worse, abs=0.012)
    assert change.gaps[0, 0] < -0.5 < change.gaps[0, 1] < -0.3


@pytest.mark.parametrize("criterion", ["demographic_parity", "mean_parity", "equal_error"])
def test_ten_copies_of_each_persons_row_narrow_no_interval(criterion):
    rng, group, people = np.random.default_rng(0), np.arange(200) % 2, np.tile(np.arange(200), 10)
    targets, pair = 5 + rng.normal(size=200), 5 + rng.normal(size=(2, 200)) + group
    once = scores_of(pair, targets, group, criterion)
    copied = scores_of(pair[:, people], targets[people], group[people], criterion, None, people)
    for name, ends in intervals(once, "r2").items():
        assert intervals(copied, "r2")[name] == pytest.approx(ends, abs=1e-5)
    np.testing.assert_allclose(np.vstack(copied.change("r2")), np.vstack(once.change("r2")))


@pytest.mark.parametrize("criterion", ["mean_parity", "equal_error"])
@pytest.mark.parametrize("tail", ["log-normal", "student", "pareto"])
def test_the_limit_that_bounds_use_holds_on_heavy_tails(criterion, tail):
    """Each of many samples is one model's errors, which are 0.4 larger in the small group."""
    rng, group, shape = np.random.default_rng(0), (np.arange(1000) < 150) * 1, (400, 1000)
    noise = {
        "log-normal": (rng.lognormal(size=shape) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e),
        "student": rng.standard_t(3, shape) / np.sqrt(3),
        "pareto": (rng.pareto(3, shape) - 0.5) / np.sqrt(0.75),
    }[tail]
    errors = noise * (0.6 + 0.4 * group) + 0.4 * group * (criterion == "mean_parity")
    scores = scores_of(errors, np.zeros(1000), group, criterion)
    wary, plain = (
        scores.means(0, scores.figures("gap"), tails).gap_high(0.1) for tails in (True, False)
    )
    assert np.mean(wary < 0.4) <= 0.1 and np.median(wary) < 1.3
    assert criterion == "mean_parity" or np.mean(plain < 0.4) > 0.2
