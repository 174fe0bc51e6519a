import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sklearn.metrics
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_moo.fairness import gap, selection_ratio
from torch_moo.fairness.metrics import Attribute, ClassScores, Rows, group_interval, intervals


def rows_of(seed, groups, rows=200):
    rng = np.random.default_rng(seed)
    group = np.arange(rows) % groups
    return rng.integers(2, size=rows), (rng.random(rows) < 0.2 + group / 10).astype(int), group


@pytest.mark.parametrize(("groups", "weighted"), [(2, False), (3, True), (6, False)])
def test_each_gap_and_the_ratio_are_fairlearns(groups, weighted):
    metrics = pytest.importorskip("fairlearn.metrics")
    truth, predicted, group = rows_of(groups, groups)
    weights = np.random.default_rng(0).integers(5, size=200) * 0.3 if weighted else None
    given = {"sensitive_features": group, "sample_weight": weights}
    peers = {
        "demographic_parity": metrics.demographic_parity_difference,
        "equal_opportunity": metrics.true_positive_rate_difference,
        "false_positive_parity": metrics.false_positive_rate_difference,
        "equalized_odds": metrics.equalized_odds_difference,
        "group_loss": metrics.accuracy_score_difference,
    }
    for criterion, peer in peers.items():
        ours = gap(truth, predicted, criterion=criterion, **given)
        assert ours == pytest.approx(peer(truth, predicted, **given), abs=1e-12)
    ratio = metrics.demographic_parity_ratio(truth, predicted, **given)
    assert selection_ratio(predicted, **given) == pytest.approx(ratio, abs=1e-12)


def test_crossed_columns_give_fairlearns_gap():
    metrics = pytest.importorskip("fairlearn.metrics")
    truth, predicted, group = rows_of(0, 6)
    columns = pd.DataFrame({"a": group % 2, "b": group % 3})
    peer = metrics.demographic_parity_difference(truth, predicted, sensitive_features=columns)
    assert gap(None, predicted, sensitive_features=columns, cross=True) == pytest.approx(peer)
    assert gap(None, predicted, sensitive_features=columns) < peer


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_the_metrics_and_each_groups_precision_are_scikit_learns(seed, weighted):
    truth, predicted, group = rows_of(seed, 2, rows=80)
    weights = np.random.default_rng(seed).lognormal(size=80) if weighted else np.ones(80)
    scores = scores_of(truth, predicted, group, weights if weighted else None)
    for name in ("accuracy", "balanced_accuracy", "f1"):
        peer = getattr(sklearn.metrics, f"{name}_score")(truth, predicted, sample_weight=weights)
        assert scores.quality(name)[0] == pytest.approx(peer)
    peer = sklearn.metrics.precision_score(truth, predicted, sample_weight=weights * group)
    assert scores.means(0, [("precision", 1)]).value[0, 0, 1] == pytest.approx(peer)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(3, 5), st.integers(2, 4))
def test_the_gap_of_several_classes_is_the_widest_of_each_against_the_rest(seed, classes, groups):
    rng, names = np.random.default_rng(seed), np.array(list("abcde"))
    truth, predicted = names[np.arange(240) // groups % classes], rng.choice(names[:classes], 240)
    given = {"sensitive_features": np.arange(240) % groups, "sample_weight": rng.random(240)}
    for name in ("demographic_parity", "equal_opportunity", "equalized_odds"):
        each = [gap(truth == c, predicted == c, criterion=name, **given) for c in names[:classes]]
        assert gap(truth, predicted, criterion=name, **given) == pytest.approx(max(each))


@pytest.mark.parametrize(
    ("truth", "predicted"),
    [([-1, 1, 1], [0, 1, 1]), (list("abc"), [0, 1, 2]), (None, [0.1, 0.5, 2])],
)
def test_labels_that_only_look_like_several_classes_are_refused(truth, predicted):
    with pytest.raises(ValueError, match="must hold one 0 or 1 per row"):
        gap(truth, predicted, sensitive_features=[0, 1, 1])


def test_only_parity_needs_no_labels():
    assert gap(None, list("aaab"), sensitive_features=[0, 0, 1, 1]) == 0.5
    with pytest.raises(ValueError, match="equalized_odds needs y_true"):
        gap(None, [0, 1], sensitive_features=[0, 1], criterion="equalized_odds")


@pytest.mark.parametrize("weight", [-1, math.nan, math.inf, "heavy", None])
def test_a_bad_weight_is_named_with_its_row(weight):
    with pytest.raises(ValueError, match=r"sample_weight.*row 1, counted from 0"):
        gap(None, [0, 1, 1], sensitive_features=[0, 1, 1], sample_weight=[1, weight, 1])


def test_several_columns_give_the_widest_of_their_gaps():
    groups = pd.DataFrame({"a": [0, 1, 0, 1], "b": list("xxyy")})
    for given_as in (groups, groups.to_numpy(), dict(groups)):
        assert gap([0] * 4, torch.tensor([1, 1, 1, 0]) > 0, sensitive_features=given_as) == 0.5
    assert gap([0] * 4, [1, 1, 0, 0], sensitive_features=groups) == 1


def test_an_undefined_gap_is_nan():
    assert math.isnan(gap([0, 1], [0, 1], sensitive_features=["a", "a"]))
    for criterion in ("equal_opportunity", "equalized_odds"):
        assert math.isnan(
            gap([1, 0, 0], [0, 0, 0], sensitive_features=[0, 0, 1], criterion=criterion)
        )


@pytest.mark.parametrize(
    ("predicted", "groups", "message"),
    [
        ([0.2, 0.9], [0, 1], "y_pred must hold one 0 or 1"),
        ([0, 1], ["a", math.nan], "missing"),
        ([0, 1], pd.array(["a", None]), "missing"),
        ([0, 1], [0, 1, 1], "each of the 2 rows"),
    ],
)
def test_bad_arguments_are_refused(predicted, groups, message):
    with pytest.raises(ValueError, match=message):
        gap([0, 1], predicted, sensitive_features=groups)


def scores_of(truth, predicted, group, weights=None, people=None):
    rows, attributes = (
        Rows(truth, group[:, None], weights, people),
        [Attribute("g", range(group.max() + 1))],
    )
    return ClassScores(np.atleast_2d(predicted), rows, attributes, "demographic_parity", 2, 1)


def intervals_of(*rows, metric="accuracy"):
    return {name: ends[0] for name, ends in intervals(scores_of(*rows), metric).items()}


def test_on_many_rows_intervals_are_the_normal_ones():
    truth, predicted, group = rows_of(0, 2, rows=10_000)
    accuracy = (truth == predicted).mean()
    rates = np.array([predicted[group == g].mean() for g in (0, 1)])
    errors = np.sqrt([accuracy * (1 - accuracy) / 10_000, (rates * (1 - rates) / 5000).sum()])
    expected = np.array([accuracy, np.ptp(rates)])[:, None] + errors[:, None] * [-1.96, 1.96]
    found = list(intervals_of(truth, predicted, group).values())[:4]
    np.testing.assert_allclose(found, expected.ravel(), atol=0.0015)


@pytest.mark.parametrize(
    ("chances", "sizes"),
    [([0.3, 0.5], [400, 400]), ([0.4] * 8, [100] * 8), ([0.05, 0.3, 0.25], [7, 60, 500])],
)
def test_the_intervals_of_gaps_and_ratios_cover_the_truth(chances, sizes):
    group = np.repeat(range(len(sizes)), sizes)
    draws = np.random.default_rng(0).random((600, len(group))) < np.take(chances, group)
    scores = scores_of(0 * group, draws * 1, group)
    for of, truth in (("gap", np.ptp(chances)), ("ratio", min(chances) / max(chances))):
        low, high = group_interval(scores, of, [0]).T
        assert (
            0.94 <= np.mean((low <= truth) & (truth <= high)) < (0.98 if len(sizes) == 2 else 1.1)
        )


@given(st.integers(1, 60), st.floats(0, 1))
def test_a_rates_interval_is_the_exact_binomial_one(rows, share):
    predicted = (np.arange(rows) < round(share * rows)).astype(int)
    means = scores_of(predicted, predicted, 0 * predicted).means(0, [("selection_rate", 1)])
    exact = scipy.stats.binomtest(predicted.sum(), rows).proportion_ci()
    assert np.ravel(means.limits(0.025)[1:]) == pytest.approx(exact, abs=1e-9)


def test_two_models_on_the_same_rows_are_compared_in_pairs():
    truth, first, group = rows_of(0, 2, rows=4000)
    second = np.where(np.arange(4000) < 200, truth, first)
    change = scores_of(truth, np.stack([first, second]), group).change("accuracy")
    gains = (second == truth) * 1 - (first == truth)
    paired = scipy.stats.ttest_1samp(gains, 0).confidence_interval()
    assert change.quality == pytest.approx(paired, abs=0.001)


def test_weighted_intervals_are_those_of_resampling_the_rows():
    truth, predicted, group = rows_of(0, 2, rows=1000)
    rng = np.random.default_rng(0)
    weights = rng.lognormal(size=1000) * (1 + 2 * group)
    drawn = rng.multinomial(1000, np.full(1000, 1e-3), 3000) * weights

    def figures(w):
        selected = [w @ (predicted * (group == g)) / (w @ (group == g)) for g in (0, 1)]
        f1 = 2 * w @ (truth * predicted) / (w @ (truth + predicted))
        return w @ (truth == predicted) / w.sum(-1), f1, selected[1] - selected[0]

    (accuracy, f1, difference), observed = figures(drawn), figures(weights)[2]
    found = intervals_of(truth, predicted, group, weights, metric="f1")
    found |= intervals_of(truth, predicted, group, weights, metric="balanced_accuracy")
    recalls = [drawn @ ((truth == c) & (predicted == c)) / (drawn @ (truth == c)) for c in (0, 1)]
    for name, values in (
        ("accuracy", accuracy),
        ("f1", f1),
        ("balanced_accuracy", sum(recalls) / 2),
    ):
        ends = [found[f"{name}_low"], found[f"{name}_high"]]
        assert ends == pytest.approx(np.percentile(values, [2.5, 97.5]), abs=0.008)
    reach = np.percentile(abs(difference - observed), 95)
    assert found["gap_high"] - abs(observed) == pytest.approx(reach, rel=0.1)


@pytest.mark.parametrize("metric", ["accuracy", "balanced_accuracy", "f1"])
def test_copies_of_a_persons_row_are_one_row_with_that_weight(metric):
    truth, predicted, group = rows_of(0, 3, rows=300)
    copies = np.random.default_rng(0).integers(1, 6, 300)
    people = np.random.default_rng(1).permutation(np.repeat(np.arange(300), copies))
    copied = intervals_of(
        truth[people], predicted[people], group[people], None, people, metric=metric
    )
    assert copied == pytest.approx(
        intervals_of(truth, predicted, group, 1.0 * copies, metric=metric), abs=2e-3
    )
