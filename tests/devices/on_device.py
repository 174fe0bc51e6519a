"""Scenarios on the simulated device, or on a real one. Each result is held against the CPU's."""

import copy
import os
import tempfile
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_moo
from tests.devices import simulated
from tests.front.adapters import jobs
from tests.optim.cases import MODES, Net, batch, flat
from tests.scenarios import Scenarios
from torch_moo import fairness, problems, qp
from torch_moo.front import Front, trace

SCENARIOS = Scenarios()
DEVICE = os.environ.get("TORCH_MOO_TEST_DEVICE", "sim")
SETTINGS = ("cuda", "mps", "default") if DEVICE == "sim" else ("cuda", "default")
SPLITS = ("trunk on the device", "heads on the device")


@contextmanager
def setting(name):
    """As CUDA, as MPS, or as the default device. Data is made beforehand, on the CPU."""
    with simulated.acting_as(name):
        torch.set_default_device(DEVICE if name == "default" else None)
        try:
            yield
        finally:
            torch.set_default_device(None)


def assert_close(on_device, on_cpu, tolerance=2e-5):
    found = flat(tensor.detach().cpu() for tensor in on_device)
    torch.testing.assert_close(found, flat(on_cpu), atol=tolerance, rtol=tolerance)


class Split(Net):
    def forward(self, x, y):
        there = self.heads[0].weight.device
        z = self.trunk(x.to(self.trunk[0].weight.device)).to(there)
        errors = [
            (head(z)[:, 0] - y.to(there)[:, k]).square().mean() for k, head in enumerate(self.heads)
        ]
        return z, [10.0**k * error for k, error in enumerate(errors)]


def network(width=8):
    def trunk():
        return nn.Sequential(nn.Linear(5, width), nn.Tanh(), nn.Linear(width, 8))

    return Split(dtype=torch.float32, trunk=trunk)


BATCHES = [batch(step, dtype=torch.float32) for step in range(8)]
SGD = partial(torch.optim.SGD, lr=1e-3, momentum=0.9)


def train(case, model):
    """With accumulation, an absent objective, a projection, and a resumed state."""
    _, opt = case.start(model, SGD, project=torch_moo.Ball(30))
    for step in range(7):
        opt.zero_grad()
        for data in BATCHES[step : step + 2]:
            case.backward(opt, model, data, lambda xs, k=step: [*xs[:2], 0.0 if k == 5 else xs[2]])
        opt.step()
        assert opt.last.as_dict()
        if step == 2:
            opt.load_state_dict(opt.state_dict())
    return [*model.parameters(), opt.last.weights.float(), opt.last.losses.nan_to_num().float()]


@SCENARIOS.over(MODES)
def a_wrapper_gives_the_cpus_result(case):
    for width in (8, 3000):  # The wide one's gradients are sketched.
        expected = train(case, network(width))
        for name in SETTINGS:
            model = network(width)
            with setting(name):
                found = train(case, model.to(DEVICE))
            assert_close(found, expected)


@SCENARIOS.over(MODES)
def a_model_may_be_split_over_two_devices(case):
    expected = train(case, network())
    for split in SPLITS:
        model = network()
        (model.trunk if split == SPLITS[0] else model.heads).to(DEVICE)
        with setting("mps"):
            found = train(case, model)
        assert_close(found, expected)


@SCENARIOS.over(SETTINGS)
def projections_and_the_qp_give_the_cpus_result(name):
    rows, bound = BATCHES[0][0][:3], torch.linspace(0, 1, 5)

    def results(device):
        gram = (rows @ rows.T).to(device).requires_grad_()
        layer = qp.CentralLayer()(gram)
        found = [qp.min_norm(gram), qp.central(gram), layer, *torch.autograd.grad(layer[0], gram)]
        for project in (torch_moo.Box(-1, bound), torch_moo.Simplex(), torch_moo.Ball(1)):
            project([point := rows.to(device, copy=True)])
            found.append(point)
        return found

    expected = results("cpu")
    with setting(name):
        found = results(DEVICE)
    assert_close(found, expected)


@SCENARIOS.over(["SteepestDescent", "ConjugateGradient", "IncrementalDescent"])
def a_full_batch_optimizer_gives_the_cpus_result(name):
    def descend(model):
        opt = getattr(torch_moo, name)(model.parameters())
        for _ in range(4):
            opt.step(lambda: model(*BATCHES[0])[1])
            opt.load_state_dict(opt.state_dict())
        return list(model.parameters())

    expected = descend(network())
    for place, part in [*product(SETTINGS, [""]), ("cuda", "trunk"), ("mps", "heads")]:
        model = network()
        with setting(place):
            model.get_submodule(part).to(DEVICE)
            found = descend(model)
        assert_close(found, expected)


@SCENARIOS.over(SETTINGS)
def fairness_penalties_give_the_cpus_result(name):
    logits, targets, groups = BATCHES[0][0][:, 0], BATCHES[0][0][:, 1] > 0, torch.arange(16) % 2

    def results(device):
        x, y, g = (
            logits.to(device, copy=True).requires_grad_(),
            targets.to(device),
            groups.to(device),
        )
        values = [fairness.demographic_parity(x, g), *fairness.group_loss(x, y, g, n_groups=2)]
        values += [fairness.equal_opportunity(x, y, g), fairness.equalized_odds(x, y, g)]
        values.append(fairness.false_positive_parity(x, y, g))
        return [*values, *torch.autograd.grad(sum(values), x)]

    expected = results("cpu")
    with setting(name):
        found = results(DEVICE)
    assert_close(found, expected)


@SCENARIOS.over(["auto", "pf_smg", "pf_mg", "alternating", "weighted_sum"])
def a_front_is_the_cpus(method):
    def bowls(x):
        return [x.square().sum(-1), (x - 2).square().sum(-1)]

    def values(device):
        bounds = torch.full((3,), -3.0, device=device), torch.full((3,), 3.0, device=device)
        problem = problems.FunctionProblem(bowls, bounds=bounds)
        return [trace(problem, method, iterations=3, population=6).values]

    expected = values("cpu")
    for name in SETTINGS:
        with setting(name):
            found = values(DEVICE)
        assert_close(found, expected, 1e-4)


@SCENARIOS.over(["auto", "pf_smg", "pf_mg", "alternating", "weighted_sum", "adapters"])
def a_modules_front_is_the_cpus(method):
    start, data = jobs.normalised().float(), (jobs.X.float(), jobs.Y.float())
    options = {"iterations": 2, "population": 3} | ({"lr": 0.01} if method == "adapters" else {})

    def results(device, folder):
        model = start if method == "adapters" else nn.Sequential(*start[-2:])
        model, loader = copy.deepcopy(model).to(device), DataLoader(TensorDataset(*data), 32)
        problem = problems.ModuleProblem(model, jobs.losses, loader)
        trace(problem, method, checkpoint=folder / "state.npz", **options).save(
            folder / "front.npz"
        )
        resumed = trace(problem, method, checkpoint=folder / "state.npz", **options)
        loaded = Front.load(folder / "front.npz").module(0, model)
        assert all(p.device.type == device for p in loaded.parameters())
        return [resumed.values.float().to(device), loaded[-1].weight.detach()]

    with tempfile.TemporaryDirectory() as folder:
        expected = results("cpu", Path(folder, "cpu"))
        for name in SETTINGS:
            with setting(name):
                found = results(DEVICE, Path(folder, name))
            assert_close(found, expected, 1e-3)
