"""Bounds with a confidence, against populations whose true rates are known."""

import re

import numpy as np
import pytest
from scipy.special import ndtr

from tests.fairness.people import QUICK, people
from torch_moo.fairness import FairClassifier, gap, selection_ratio
from torch_moo.fairness.data import Labelled, Outcome, Pipeline, as_table
from torch_moo.fairness.fitting import Study
from torch_moo.fairness.metrics import Attribute, ClassScores, Means, Rows
from torch_moo.fairness.training import Candidates, Demand, Evidence, Training
from torch_moo.fairness.training._evidence import Trial

MODELS = 40


def simulated(rng, rates, rows, weighted):
    """Models that decide independently of each other, which is the worst case for choosing."""
    group = np.arange(rows) % rates.shape[1]
    decisions = rng.random((MODELS, rows)) < rates[:, group]
    weights = rng.lognormal(size=rows) if weighted else None
    attributes = [Attribute("g", "abcd"[: rates.shape[1]])]
    labels = Rows(np.arange(rows) // 4 % 2, group[:, None], weights)
    return ClassScores(decisions * 1, labels, attributes, "demographic_parity", 2, 1)


@pytest.mark.parametrize(
    ("of", "groups", "weighted"), [("gap", 2, False), ("gap", 4, True), ("ratio", 3, False)]
)
def test_of_many_models_that_all_just_break_a_bound_one_passes_within_the_risk(
    of, groups, weighted
):
    rng, rates = np.random.default_rng(0), np.tile(np.linspace(0.3, 0.6, groups), (MODELS, 1))
    bound = (0.3 if of == "gap" else 0.5) - 1e-6
    passed, alone = [], []
    for _ in range(80):
        val = simulated(rng, rates, 400, weighted)
        trial = Trial(of, [val.means(0, val.figures(of))], rng.permutation(MODELS), [0], 0)
        evidence = Evidence({of: trial}, val.attributes, np.arange(MODELS), 400, False)
        passed.append(evidence.assured(of, 0.8).min() <= bound)
        alone.append(trial.limit(trial.order, 0.2).min() <= bound)
    assert 0 < np.mean(passed) <= 0.2 and np.mean(alone) > 0.8


def test_the_rows_that_a_refusal_asks_for_are_those_of_the_normal_formula():
    val = simulated(np.random.default_rng(0), np.full((MODELS, 2), 0.5), 400, False)
    trial = Trial("gap", [val.means(0, val.figures("gap"))], np.arange(MODELS), [0], 0.0)
    evidence = Evidence({"gap": trial}, val.attributes, np.arange(MODELS), 400, False)
    flags = np.zeros(MODELS, bool)
    points = Candidates(val.quality("accuracy"), val.gap, flags, flags, evidence=evidence)
    with pytest.raises(ValueError, match="400 rows cannot show, with 90% confidence") as refusal:
        points.choose(Demand(max_gap=0.02, confidence=0.9))
    asked = int(re.search(r"About ([\d,]+) rows", str(refusal.value))[1].replace(",", ""))
    # Two groups of n / 2 rows differ by 1 / sqrt(n), and half the bound is left for that.
    assert asked == pytest.approx((1.2816 / 0.01) ** 2, rel=0.25)
    stuck = evidence._replace(trials={"gap": trial._replace(least=0.03)})
    with pytest.raises(ValueError, match=f"training rows. A perfectly fair .* {asked:,} rows"):
        points._replace(evidence=stuck).choose(Demand(max_gap=0.02, confidence=0.9))
    nearest = float(re.search(r"support is (\d\.\d+)", str(refusal.value))[1])
    assert val.gap[points.choose(Demand(max_gap=nearest, confidence=0.9))] < nearest


def test_cross_fitting_removes_the_overfitting_on_the_training_rows_and_halves_the_variance():
    """With many columns of noise, a model closes its gap on the training rows only."""
    errors, flattery, variances = [], [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        group = rng.integers(2, size=800)
        X = rng.normal(size=(800, 40)) + np.outer(group, np.eye(40)[0])
        y = (X[:, :2].sum(1) + rng.normal(size=800) > 0.5) * 1
        labelled, training = (
            Labelled.read(y, group, None, None, False),
            Training(population=6, iterations=18),
        )
        pipeline = Pipeline(labelled.rows, [0.25], seed)
        study = Study(
            as_table(X), labelled, Outcome(np.arange(2)), pipeline, training, cross_fit=True
        )
        result = study.trade_off()
        point = int(np.abs(result.scores["train"].gap - 0.05).argmin())
        # A linear model of normal columns selects a share that has a closed form.
        centres = study.features.transform(as_table(np.outer([0, 1], np.eye(40)[0])))
        *weights, bias = result.front.parameters[point].numpy()
        spread = np.linalg.norm(weights / X[pipeline.train].std(0))
        truth = np.diff(ndtr((centres @ weights + bias) / spread))[0]
        means = result.evidence.trials["gap"].means[0].take([result.evidence.models[point]])
        train, val = (result.scores[s].means(0, [("selection_rate", 1)]) for s in ("train", "val"))
        errors.append(truth - np.diff(means.value).item())
        flattery.append(truth - np.diff(train.value[point]).item())
        variances.append([means.variance.sum(), val.variance[point].sum()])
    ours, held_out = np.mean(variances, 0)
    assert abs(np.mean(errors)) < 0.025 < np.mean(flattery)
    assert np.var(errors) < 1.5 * ours < held_out


@pytest.fixture(scope="module")
def sure():
    X, y = people(0, 6000)
    model = FairClassifier(max_gap=0.1, favourable="yes", **QUICK | {"population": 24})
    return model.fit(X, y, sensitive_features=X.sex)


@pytest.mark.filterwarnings("error")
def test_a_plain_bound_holds_on_new_rows_and_select_keeps_the_confidence(sure):
    X, _ = people(1, 40_000)

    def figures():
        chosen = sure.predict(X) == "yes"
        return gap(None, chosen, sensitive_features=X.sex), selection_ratio(
            chosen, sensitive_features=X.sex
        )

    assert 0.02 < figures()[0] <= 0.1
    sure.select(min_ratio=0.8)
    assert 0.8 <= figures()[1] < 0.95
    loose = sure.select(max_gap=0.1, confidence=0.5).point_
    assert (
        sure.front_.train_gap[loose]
        > sure.front_.train_gap[sure.select(max_gap=0.1, confidence=0.999).point_]
    )
    with pytest.raises(ValueError, match=r"6,000 rows cannot show.*About [\d,]+ rows like them"):
        sure.select(max_gap=0.012)


def test_no_confidence_goes_by_the_validation_rows_in_the_constructor_and_in_select(sure):
    X, y = people(0)
    for model, said in (
        (FairClassifier(confidence=None, **QUICK).fit(X, y, sensitive_features=X.sex), {}),
        (sure, {"confidence": None}),
    ):
        front = model.front_.query("beats_baseline")
        best = front[front.val_gap <= front.val_gap[2]].val_accuracy.idxmax()
        assert model.select(max_gap=front.val_gap[2], **said).point_ == best
    assert sure.select(max_gap=front.val_gap[2]).point_ != best


@pytest.mark.parametrize("demand", [{"max_gap": 0.001}, {"min_ratio": 0.999}])
def test_a_refusal_names_the_tightest_bound_that_is_met(sure, demand):
    with pytest.raises(ValueError, match="nearest bound that they support") as refusal:
        sure.select(**demand)
    (name,), nearest = demand, float(re.search(r"support is (\d\.\d+)", str(refusal.value))[1])
    assert sure.select(**{name: nearest}).front_.beats_baseline[sure.point_]
    with pytest.raises(ValueError, match="cannot show"):
        sure.select(**{name: nearest + (0.001 if name == "min_ratio" else -0.001)})


def test_a_share_of_0_keeps_its_rows_however_noisy_its_correction():
    """The twin gave the class to 40 of 1,000 rows, and the model to none."""
    variance = 1.5**2 * 40 / 1000**2
    means = Means(np.array([-0.01]), np.array([variance]), np.array([1000.0]), "corrected share")
    assert means.limits(0.05)[2] == pytest.approx(1.645 * variance**0.5, rel=0.05)


def test_few_rows_vouch_for_a_gap_that_holds():
    """Without the reserves and the test of the likeliest point, most of these are refused."""
    (X_new, _), widths = people(99, 20_000), []
    for seed in range(5):
        X, y = people(seed, 1000)
        model = FairClassifier(max_gap=0.08, **QUICK | {"population": 16})
        said = model.fit(X, y, sensitive_features=X.sex).predict(X_new)
        widths.append(gap(None, said, sensitive_features=X_new.sex))
    assert np.sum(np.array(widths) > 0.08) <= 1


@pytest.mark.parametrize("criterion", ["equalized_odds", "group_loss"])
def test_a_group_too_small_to_vouch_for_is_named(criterion):
    X, y = people(0, 1500)
    X.loc[:5, "sex"] = "x"
    model = FairClassifier(criterion, max_gap=0.2, confidence=0.9, **QUICK)
    with pytest.warns(UserWarning, match="Tiny"), pytest.raises(ValueError, match="cannot show"):
        model.fit(X, y, sensitive_features=X.sex)
    with pytest.raises(ValueError, match="the group 'x' of 'sex' has only"):
        model.select(max_gap=0.4, confidence=0.999)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gap": 0.1, "confidence": 90}, "is a chance"),
        ({"confidence": "none"}, "is a chance"),
    ],
)
def test_a_confidence_that_means_nothing_is_refused(options, message):
    X, y = people(0, 100)
    with pytest.raises(ValueError, match=message):
        FairClassifier(**options).fit(X, y, sensitive_features=X.sex)


def test_select_refuses_a_confidence_without_a_bound_for_it(sure):
    assert sure.select(min_score=0.5).point_ > 0
    with pytest.raises(ValueError, match="not with min_score"):
        sure.select(min_score=0.5, confidence=0.9)
