import numpy as np
import pytest
from scipy.special import expit

from torch_moo.fairness import FairClassifier
from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute
from torch_moo.fairness.models import fit_scorer


def world(seed, rows):
    """Rows whose chances of the class and of the group are known."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, size=(rows, 2))
    positive, member = expit(2 * X[:, 0] + 3 * np.sin(2 * X[:, 1])), expit(1.5 * X[:, 0])
    return X, rng.random(rows) < positive, rng.random(rows) < member, positive, member


def test_the_front_is_near_the_best_that_any_classifier_can_do():
    (X, y, group, *_), (X_new, _, _, positive, member) = world(0, 6000), world(1, 6000)

    def figures(decisions):
        rates = [np.average(decisions, weights=w) for w in (member, 1 - member)]
        return abs(rates[0] - rates[1]), np.where(decisions, positive, 1 - positive).mean()

    # By the Neyman-Pearson lemma, each of these rules is the most accurate for its gap.
    clue = member / member.mean() - (1 - member) / (1 - member).mean()
    best = [figures(2 * positive - 1 > shift * clue) for shift in np.linspace(0.7, 0, 50)]
    best = np.array(best)[np.argmin([gap for gap, _ in best]) :]
    fair = FairClassifier(model="trees", population=12, iterations=60, confidence=None)
    fair.fit(X, y, sensitive_features=group)
    for bound in (0.03, 0.2, 1):
        gap, accuracy = figures(fair.select(max_gap=bound).predict(X_new))
        assert gap < bound + 0.05
        assert accuracy == pytest.approx(np.interp(gap, *best.T), abs=0.02)


def test_the_training_rows_are_scored_by_trees_that_did_not_see_them():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 60)).astype(np.float32)
    y = (X[:, 0] + rng.normal(size=400) > 0).astype(int)
    sample = Sample(X, y, rng.integers(2, size=(400, 1)))
    scorer, outputs = fit_scorer(sample, [Attribute("g", "ab")], "demographic_parity", 0)
    unseen, seen = (((o[:, 0] > 0.5) == y).mean() for o in (outputs, scorer.outputs(X, None)))
    assert 0.68 < unseen < 0.79 < seen  # The best possible on new rows is 0.75.
