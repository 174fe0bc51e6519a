"""Entries without a gradient are measured along a front, and can choose its point."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.metrics import accuracy_score, roc_auc_score
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_moo.front import Front, trace
from torch_moo.problems import FunctionProblem, ModuleProblem

pytestmark = pytest.mark.filterwarnings("ignore:No gradient comes with")

X = torch.randn(150, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ROWS = X, (X[:, 0] > 0).double(), (X[:, 1] > 0).double()
TRAIN, HELD_OUT = tuple(t[:100] for t in ROWS), tuple(t[100:] for t in ROWS)
OPTIONS = {
    "weighted_sum": {"iterations": 30, "population": 5},
    "adapters": {"iterations": 60, "population": 5, "lr": 0.05},
}


def network():
    torch.manual_seed(0)
    return nn.Linear(4, 1).double()


def losses(model, batch):
    x, first, second = batch
    logit = model(x)[:, 0]
    return {
        "first": F.binary_cross_entropy_with_logits(logit, first),
        "second": F.binary_cross_entropy_with_logits(logit, second),
    }


def with_metrics(model, batch):
    logit = model(batch[0])[:, 0]
    return {
        "accuracy": ((logit > 0) == batch[1]).double().mean(),
        **losses(model, batch),
        "auc": lambda: roc_auc_score(batch[2], logit.detach()),
    }


@torch.no_grad()
def by_sklearn(front, rows):
    x, first, second = rows
    logits = [front.module(point)(x)[:, 0] for point in range(len(front))]
    return {
        "accuracy": torch.tensor(np.array([accuracy_score(first, z > 0) for z in logits])),
        "auc": torch.tensor(np.array([roc_auc_score(second, z) for z in logits])),
    }


def traced(method, losses=with_metrics, data=TRAIN, **options):
    problem = ModuleProblem(network(), losses, data, batch_size=50)
    return trace(problem, method, **OPTIONS[method], **options)


@pytest.fixture(scope="module", params=OPTIONS)
def front(request):
    return traced(request.param)


def test_the_metrics_are_those_of_each_points_module(front):
    assert front.names == ("first", "second") and len(front) > 2
    torch.testing.assert_close(front.metrics, by_sklearn(front, TRAIN))


@pytest.mark.filterwarnings("error:torch.func.vmap")
@pytest.mark.parametrize("method", OPTIONS)
def test_metrics_change_nothing_in_the_training(method):
    assert torch.equal(traced(method).values, traced(method, losses).values)


def test_a_module_is_chosen_by_its_metrics(front):
    measured = by_sklearn(front, TRAIN)
    least = measured["auc"].median().item()
    model = front.module_under(at_least={"auc": least - 1e-9}, maximise="accuracy")
    best = measured["accuracy"][measured["auc"] >= least].max()
    assert accuracy_score(TRAIN[1], model(TRAIN[0])[:, 0] > 0) == best < measured["accuracy"].max()


def test_a_file_and_a_pickle_keep_the_metrics(front, tmp_path):
    front.save(tmp_path / "front.npz")
    for copy in (Front.load(tmp_path / "front.npz"), pickle.loads(pickle.dumps(front))):
        torch.testing.assert_close(copy.metrics, front.metrics)


def test_adapters_measure_metrics_on_any_rows():
    front = traced("adapters", validation=HELD_OUT)
    torch.testing.assert_close(front.metrics, by_sklearn(front, HELD_OUT))
    torch.testing.assert_close(front.evaluate_metrics(TRAIN), by_sklearn(front, TRAIN))
    assert front.evaluate(TRAIN).shape == (len(front), 2)
    again = front.measure(DataLoader(TensorDataset(*TRAIN), 30), population=7)
    torch.testing.assert_close(again.metrics["accuracy"], by_sklearn(again, TRAIN)["accuracy"])


def test_a_second_problem_measures_a_population_on_held_out_rows():
    front, other = traced("weighted_sum"), ModuleProblem(network(), with_metrics, HELD_OUT)
    points = front.parameters
    held_out = front.with_points(points, other.evaluate(points), other.evaluate_metrics(points))
    torch.testing.assert_close(held_out.metrics, by_sklearn(front, HELD_OUT))
    assert front.with_points(points, front.values).metrics == {}


@pytest.mark.parametrize("method", OPTIONS)
def test_a_metric_may_have_its_own_data_which_training_never_reads(method):
    sizes = []

    def accuracy(model, batch):
        sizes.append(len(batch[0]))
        return accuracy_score(batch[1], model(batch[0])[:, 0] > 0)

    functions = {name: lambda m, b, name=name: losses(m, b)[name] for name in ("first", "second")}
    data = {"accuracy": HELD_OUT, "first": TRAIN, "second": TRAIN}
    front = traced(method, {"accuracy": accuracy} | functions, data)
    torch.testing.assert_close(front.metrics["accuracy"], by_sklearn(front, HELD_OUT)["accuracy"])
    assert len(sizes) <= 1 + OPTIONS[method]["population"]


def test_a_formula_may_have_metrics():
    problem = FunctionProblem(
        lambda x: {"a": x[:, 0] ** 2, "sign": x[:, 0] > 1, "b": (x[:, 0] - 2) ** 2},
        bounds=([-5], [5]),
    )
    front = trace(problem, iterations=30, max_points=9)
    assert front.metrics["sign"].tolist() == (front.parameters[:, 0] > 1).tolist()
    assert 0 < front.metrics["sign"].sum() < len(front)


def test_a_metric_is_announced_since_it_may_be_a_detached_loss():
    with pytest.warns(UserWarning, match="'accuracy', 'auc', so it is recorded as a metric"):
        ModuleProblem(network(), with_metrics, TRAIN)


@pytest.mark.filterwarnings("error")
def test_a_loss_that_is_a_constant_zero_in_most_batches_is_no_metric():
    def rare(model, batch):
        chosen = (batch[0] == X[7]).all(1)
        third = model(batch[0][chosen]).sum() if chosen.any() else torch.tensor(0.0)
        return losses(model, batch) | {"third": third}

    assert ModuleProblem(network(), rare, TRAIN, batch_size=4).names[-1] == "third"


def test_the_plot_shows_the_objectives_or_any_named_values(front, tmp_path):
    (axes,) = front.plot().axes
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), front.values)
    (axes,) = front.plot(tmp_path / "front.png", names=["second", "accuracy"]).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("second", "accuracy")
    np.testing.assert_array_equal(
        axes.collections[0].get_offsets()[:, 1], front.metrics["accuracy"]
    )
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="Did you mean 'accuracy'"):
        front.plot(names=["second", "acuracy"])
    with pytest.raises(ValueError, match="two or more"):
        front.plot(names="accuracy")
