import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_moo.front import trace
from torch_moo.front.population import Evaluator
from torch_moo.problems import ModuleProblem, Problem

X = torch.randn(80, 3, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, 0, :2] + 1
SHORT = {"iterations": 4, "population": 4, "max_points": 8}


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def network(*layers):
    torch.manual_seed(0)
    return nn.Sequential(*(make() for make in layers), nn.Flatten(), nn.Linear(12, 2))


def losses(model, batch):
    x, y = batch
    out = model(x)
    return {"near": F.mse_loss(out, y), "far": F.mse_loss(out, -y)}


VECTORISED = {
    "linear": [],
    "convolution": [lambda: nn.Conv1d(3, 3, 3, padding=1), lambda: nn.BatchNorm1d(3), nn.Dropout],
    "attention": [lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)],
    "sparse embedding": [
        lambda: Apply(lambda x: (x[..., 0] > 0).long()),
        lambda: nn.Embedding(2, 4, sparse=True),
    ],
    "frozen": [lambda: nn.Linear(4, 4).requires_grad_(False)],
    "tied": [lambda: nn.Sequential(*[nn.Linear(4, 4)] * 2)],
}
LOOPED = {
    "branch": [lambda: nn.Linear(4, 4), lambda: Apply(lambda x: x if x.sum() > 0 else -x)],
    "checkpoint": [
        lambda: nn.Linear(4, 4),
        lambda: Apply(lambda x: checkpoint(torch.tanh, x, use_reentrant=False)),
    ],
}


@pytest.mark.parametrize("kind", VECTORISED | LOOPED)
def test_a_populations_gradients_equal_plain_backward_passes(kind):
    model = network(*(VECTORISED | LOOPED)[kind])
    evaluator = Evaluator(ModuleProblem(model, losses, (X, Y)), 0, 256)
    points, weights = evaluator.scatter(3), torch.tensor([[1, 0], [0.3, 0.7], [0, 2]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gradients = [evaluator.gradients(points, weights) for _ in range(2)][-1]
    assert ["one at a time" in str(w.message) for w in caught] == [True] * (kind in LOOPED)

    for point, (a, b), gradient in zip(points, weights, gradients, strict=True):
        alone = copy.deepcopy(model).eval()
        parameters = [p for p in alone.parameters() if p.requires_grad]
        nn.utils.vector_to_parameters(point, parameters)
        near, far = losses(alone, (X, Y)).values()
        parts = torch.autograd.grad(a * near + b * far, parameters)
        expected = torch.cat([part.to_dense().flatten() for part in parts])
        torch.testing.assert_close(gradient, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore:torch.func.vmap cannot")
def test_a_recurrent_model_comes_back_as_modules_with_the_reported_losses():
    model = network(lambda: nn.GRU(4, 4, 2, dropout=0.5), lambda: Apply(lambda pair: pair[0]))
    before = copy.deepcopy(model.state_dict())
    front = trace(ModuleProblem(model, losses, (X[:8], Y[:8])), **SHORT)
    for point, values in enumerate(front.values):
        module = front.module(point)
        found = torch.stack(list(losses(module, (X[:8], Y[:8])).values()))
        torch.testing.assert_close(found, values.float())
        assert type(module[-1]) is nn.Linear
    torch.testing.assert_close(model.state_dict(), before)
    assert model.training


@pytest.mark.parametrize(
    "data",
    [
        (X.numpy(), Y.numpy()),
        TensorDataset(X, Y),
        Subset(TensorDataset(X, Y), range(80)),
        DataLoader(TensorDataset(X, Y), batch_size=7, shuffle=True),
    ],
)
def test_every_form_of_data_gives_the_loss_on_all_rows(data):
    model = network()
    point = nn.utils.parameters_to_vector(model.parameters())
    expected = torch.stack(list(losses(model, (X, Y)).values()))
    torch.testing.assert_close(ModuleProblem(model, losses, data).evaluate(point).float(), expected)


def test_each_objective_may_have_its_own_loader():
    sizes = {"a": set(), "b": set()}

    def loss_of(name):
        def loss(model, batch):
            sizes[name].add(len(batch[0]))
            return losses(model, batch)["near"]

        return loss

    loaders = {
        "b": DataLoader(TensorDataset(X[30:], -Y[30:]), batch_size=9),
        "a": DataLoader(TensorDataset(X[:30], Y[:30]), batch_size=4),
    }
    problem = ModuleProblem(network(), {name: loss_of(name) for name in "ab"}, loaders)
    problem.evaluate(torch.zeros(problem.size))
    for seen in sizes.values():
        seen.clear()
    trace(problem, **SHORT)
    assert sizes == {"a": {4, 30}, "b": {9, 50}}


def test_losses_without_data_give_the_known_front():
    def distances(model, batch):
        return [(model.weight - 1).square().sum(), (model.weight + 1).square().sum()]

    front = trace(ModuleProblem(network()[-1], distances), iterations=100, max_points=20)
    # The Pareto set is the segment between the two centres, which are √96 apart.
    assert front.values.sqrt().sum(1).tolist() == pytest.approx([96**0.5] * 20, rel=0.01)
    assert front.values.amin(0).max() < 0.01


def test_an_objective_may_be_absent_from_a_minibatch():
    def by_group(model, batch):
        x, y, rare = batch
        errors = (model(x) - y).square().mean(1)
        return {"common": errors[~rare].mean(), "rare": errors[rare].mean() if rare.any() else None}

    problem = ModuleProblem(network(), by_group, (X, Y, torch.arange(80) > 76), batch_size=8)
    start = problem.evaluate(nn.utils.parameters_to_vector(network().parameters()))
    assert (trace(problem, iterations=60, population=4).values.amin(0) < start / 10).all()


def test_random_losses_follow_the_seed_and_leave_the_global_generator_alone():
    model = network(lambda: Apply(lambda x: x + torch.randn_like(x)))
    fronts = []
    for outside in (1, 2):
        state = torch.manual_seed(outside).get_state()
        fronts.append(trace(ModuleProblem(model, losses, (X, Y)), **SHORT).parameters)
        assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(*fronts)


@pytest.mark.parametrize("mixes_rows", [False, True])
def test_a_small_budget_splits_the_rows_only_if_that_keeps_the_values(mixes_rows):
    sizes = []

    def layer(x):
        sizes.append(len(x))
        return x - x.mean(0) if mixes_rows else x

    problem = ModuleProblem(network(lambda: Apply(layer)), losses, (X, Y))
    points = Evaluator(problem, 0, 1).scatter(3)
    expected = problem.evaluate(points)
    sizes.clear()
    torch.testing.assert_close(
        problem.evaluate(points, memory_mb=2e-4), expected, rtol=1e-5, atol=0
    )
    assert (max(sizes) == 80) == mixes_rows


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"module": nn.ReLU()}, "parameters that require gradients"),
        ({"losses": ["a", "b"]}, "losses must be a function"),
        ({"losses": lambda m, b: sum(losses(m, b).values())}, "not their sum"),
        ({"losses": lambda m, b: [m(b[0]).sum(), m(b[0])]}, "'1' must be a scalar"),
        ({"losses": lambda m, b: [m(b[0]).sum(), b[0].sum()]}, "No gradient comes with '1'"),
        ({"losses": lambda m, b: [m(b[0]).sum(), None]}, "None even on all the rows"),
        ({"data": (X, Y[1:])}, "same number of rows"),
        ({"data": (X[:0], Y[:0])}, "no rows"),
        ({"data": "rows.csv"}, "data must be a DataLoader"),
        ({"data": iter(DataLoader(TensorDataset(X, Y)))}, "read only once"),
    ],
)
def test_a_mistake_is_named_when_the_problem_is_made(change, message):
    with pytest.raises(ValueError, match=message):
        ModuleProblem(**{"module": network(), "losses": losses, "data": (X, Y)} | change)


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (DataLoader([torch.ones(2), torch.ones(3)]), "Pad every batch"),
        (DataLoader(TensorDataset(X[:1].expand(10**9, 3, 4)), 8), "over 4 GB.*'adapters'"),
    ],
)
def test_data_that_only_a_stream_can_give_is_refused_by_the_methods_that_hold_it(loader, message):
    def sizes(model, batch):
        return [model.weight.sum(), model.bias.sum()]

    problem = ModuleProblem(nn.Linear(2, 2), sizes, loader)
    with pytest.raises(ValueError, match=message):
        trace(problem)


def test_problem_is_only_a_type():
    with pytest.raises(TypeError, match="FunctionProblem"):
        Problem().evaluate(torch.zeros(1))
    with pytest.raises(TypeError, match="FunctionProblem"):
        trace(type("Mine", (Problem,), {"evaluate": lambda self, x: x})())
