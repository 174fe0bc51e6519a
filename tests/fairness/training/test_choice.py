import numpy as np
import pytest

from torch_moo.fairness.training import Candidates, Demand

FLAGS = np.array([False, False, False, True])
POINTS = Candidates(
    np.array([0.9, 0.85, 0.8, 0.6]), np.array([0.3, 0.1, 0.02341, 0.01]), FLAGS, FLAGS
)


def test_a_bound_includes_its_end_and_nothing_past_it():
    assert POINTS.choose(Demand(max_gap=0.1)) == 1
    assert POINTS.choose(Demand(max_gap=np.nextafter(0.1, 0))) == 2
    assert POINTS.choose(Demand(min_accuracy=0.85)) == 1
    assert POINTS.choose(Demand(min_accuracy=np.nextafter(0.85, 1))) == 0


def test_an_unmet_bound_names_the_nearest_point():
    with pytest.raises(ValueError, match=r"nearest is point 3, with gap 0.0100"):
        POINTS.choose(Demand(max_gap=0.001))
    with pytest.raises(ValueError, match="nearest is point 0"):
        POINTS.choose(Demand(min_accuracy=0.95))
    with pytest.raises(ValueError, match="from 0 to 1, but is 85"):
        Demand(min_accuracy=85).check()


def test_a_point_that_does_not_beat_the_baseline_meets_no_demand_but_can_be_named():
    points = POINTS._replace(baseline=0.82, useful=np.array([True, True, False, False]))
    with pytest.raises(ValueError, match=r"No useful point.*nearest is point 1, with gap 0.1000"):
        points.choose(Demand(max_gap=0.05))
    assert points.choose(Demand(min_accuracy=0.5)) == 1 and points.choose(Demand(point=3)) == 3
    none, worse, constant = ([doubt.text for doubt in points.doubts(point)] for point in (1, 2, 3))
    assert not none and "0.800, against 0.820" in worse[0] and "constant classifier" in constant[0]
    with pytest.raises(ValueError, match="None beats the baseline"):
        points._replace(useful=np.zeros(4, bool)).choose(Demand(max_gap=1))


def test_an_undefined_gap_meets_no_bound():
    with pytest.raises(ValueError, match="undefined"):
        POINTS._replace(gap=np.full(4, np.nan)).choose(Demand(max_gap=1))


def test_a_ratio_of_exactly_four_fifths_meets_the_rule():
    points = POINTS._replace(ratio=np.array([0.5, (4 / 35) / (5 / 35), 0.9, np.nan]))
    assert points.choose(Demand(min_ratio=0.8)) == 1
    assert points.choose(Demand(min_ratio=0.81)) == 2
    with pytest.raises(ValueError, match=r"nearest is point 2, .* ratio 0.9000"):
        points.choose(Demand(min_ratio=0.95))


def test_the_metric_ranks_the_points_and_min_accuracy_still_means_accuracy():
    points = POINTS._replace(score=np.array([0.3, 0.4, 0.5, 0.0]), metric="f1")
    assert points.choose(Demand(max_gap=1)) == points.choose(Demand(min_score=0.35)) == 2
    assert points.choose(Demand(min_accuracy=0.85)) == 1
