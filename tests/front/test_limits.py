"""Choosing a point by limits on its objectives."""

import pytest
import torch

from torch_moo.front import Front

VALUES = torch.tensor([[0.0, 900, 5], [1, 400, 9], [4, 300, 2], [9, 0, 0], [0, 0, torch.nan]])
FRONT = Front(("a", "b", "c"), VALUES, torch.eye(5))


@pytest.mark.parametrize(
    ("limits", "minimise", "point"),
    [
        ({"a": 4}, "b", 2),
        ({"a": 3.9}, "b", 1),
        ({"c": 5}, "a", 0),
        ({"b": 400, "c": 9}, None, 1),
        # In shares of their ranges, b and c add up to 1.56 and 1.44.
        ({"a": 1}, None, 1),
        ({"a": 9, "b": 300, "c": 1}, None, 3),
    ],
)
def test_the_best_point_within_the_limits(limits, minimise, point):
    assert FRONT.point_under(limits, minimise=minimise) == point


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"a": 1, "c": 1}, "No point is within.*front has a 0 to 9, b 0 to 900, c 0 to 9"),
        ({"d": 1}, "must be one of 'a', 'b', 'c'"),
        ({"a": torch.nan}, "must map names to numbers"),
        (0.5, "must map names to numbers"),
    ],
)
def test_limits_that_cannot_be_met_or_read_are_refused(limits, message):
    with pytest.raises(ValueError, match=message):
        FRONT.point_under(limits)


MEASURED = FRONT.with_points(FRONT.parameters, VALUES, {"iou": [0.9, torch.nan, 0.7, 0.8, 1]})


@pytest.mark.parametrize(
    ("options", "point"),
    [
        ({"maximise": "iou"}, 0),
        ({"minimise": "iou"}, 2),
        ({"limits": {"b": 400}, "maximise": "iou"}, 3),
        ({"limits": {"iou": 0.75}}, 2),
        ({"at_least": {"iou": 0.8}, "minimise": "b"}, 3),
        ({"at_least": {"iou": 0.85}, "minimise": "b"}, 0),
        # A point that lacks a metric is passed over only where that metric counts.
        ({"limits": {"a": 3.9}, "minimise": "b"}, 1),
        ({"limits": {"a": 3.9}, "at_least": {"iou": 0}, "minimise": "b"}, 0),
    ],
)
def test_metrics_take_limits_from_either_side(options, point):
    assert MEASURED.point_under(**options) == point


def test_only_one_value_can_be_best():
    with pytest.raises(ValueError, match="not both"):
        MEASURED.point_under(minimise="a", maximise="iou")
