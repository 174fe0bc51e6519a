import math

import pytest
import torch

from torch_moo.problems import FunctionProblem

BOX = ([0, 0], [1, 1])


def pair(x):
    return [x.sum(-1), x.square().sum(-1)]


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (pair, ("0", "1")),
        (lambda x: torch.stack(pair(x), 1), ("0", "1")),
        (lambda x: dict(zip("ab", pair(x), strict=True)), ("a", "b")),
    ],
)
def test_a_list_a_matrix_and_a_dictionary_give_the_same_values(function, names):
    problem = FunctionProblem(function, bounds=BOX)
    assert problem.names == names
    assert problem.evaluate([[0.5, 1.0]]).tolist() == [[1.5, 1.25]]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (pair, {}, "Give bounds"),
        (pair, {"bounds": ([0, 2], [1, 1])}, "low < high"),
        (pair, {"bounds": ([0, 0], [1, 1, 1])}, "one number per variable"),
        (pair, {"bounds": ([0, 0], math.inf)}, "finite box"),
        (pair, {"bounds": BOX, "start": ([0, 0], 2)}, "within bounds"),
        (pair, {"bounds": BOX, "noise": -1}, "noise must be"),
        (lambda x: x.sum(-1), {"bounds": BOX}, "two or more objectives"),
        (lambda x: [x[0], x[1]], {"bounds": BOX}, r"x\[:, i\]"),
        (lambda x: [x[:, 0], x[:, 1].detach()], {"bounds": BOX}, "No gradient comes with '1'"),
        (lambda x: [x[:, 0], x[:, 1] - x.mean()], {"bounds": BOX}, "depend on the other points"),
    ],
)
def test_a_mistake_is_named_when_the_problem_is_made(function, options, message):
    with pytest.raises(ValueError, match=message):
        FunctionProblem(function, **options)


def test_points_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match=r"shape \(points, 2\)"):
        FunctionProblem(pair, bounds=BOX).evaluate(torch.zeros(4, 3))
