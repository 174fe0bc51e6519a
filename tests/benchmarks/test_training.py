"""The parts of the training benchmark that its figures depend on."""

import math

import numpy as np
import pytest
import torch

pytest.importorskip("torchjd")

from torchjd.aggregation import ConFIG

from benchmarks.training import ablation
from benchmarks.training._methods import RIVALS, train
from benchmarks.training._protocol import best_on_grid
from benchmarks.training._results import Results
from benchmarks.training.delta_m import delta_m
from benchmarks.training.jobs import JOBS, Job
from benchmarks.training.jobs._physics import cole_hopf


@pytest.mark.parametrize("best", [2e-5, 1e-2, 5.0])
def test_the_grid_widens_until_the_best_rate_has_a_worse_one_on_each_side(best):
    tried = set()

    def score(rate):
        tried.add(rate)
        return abs(math.log(rate / best))

    assert best_on_grid(score, 1e-2) == best
    assert min(tried) < best < max(tried)


def test_a_run_is_made_once_unless_its_fingerprint_changes(tmp_path):
    runs = []

    def get(fingerprint):
        results = Results("job", tmp_path)
        results.verify("method", fingerprint)
        return results.get("method", lambda: {"val": runs.append(0) or len(runs)}, seed=1)["val"]

    assert [get([1.0]), get([1.0001]), get([1.1])] == [1, 1, 2]


def test_config_on_the_gram_matrix_is_torchjds():
    jacobian = torch.randn(3, 7, generator=torch.Generator().manual_seed(0))

    def build():
        model = torch.nn.Linear(7, 1, bias=False)
        return Job(model, list, lambda _: dict(enumerate(model(jacobian)[:, 0])), list, steps=1)

    found = train(build, RIVALS["ConFIG"], 1e-3, seed=0).job.model.weight.grad[0]
    torch.testing.assert_close(found, ConFIG()(jacobian))


@pytest.mark.parametrize(
    ("rival", "slope"), [("first values", [1 / 4, 1 / 9]), ("roots", [1 / 8, 1 / 18])]
)
def test_a_one_line_rival_has_the_gradient_of_its_formula(rival, slope):
    def build():
        model = torch.nn.ParameterList([torch.tensor([4.0, 9.0])])
        return Job(model, list, lambda _: dict(enumerate(model[0])), list, steps=1)

    assert train(build, RIVALS[rival], 0.0, seed=0).job.model[0].grad.tolist() == pytest.approx(
        slope
    )


def test_delta_m_is_the_mean_relative_change():
    assert delta_m(np.array([1.1, 70]), np.array([1, 100])) == pytest.approx(-0.1)


def test_the_reference_solution_satisfies_burgers_equation():
    def slopes(values):
        return torch.autograd.grad(values.sum(), points, create_graph=True)[0].T

    sides = torch.linspace(-0.9, 0.9, 8).double(), torch.linspace(0.1, 1, 4).double()
    u = cole_hopf(points := torch.cartesian_prod(*sides).requires_grad_())
    u_x, u_t = slopes(u)
    assert (u_t + u * u_x - 0.05 / math.pi * slopes(u_x)[0]).abs().max() < 1e-4


@pytest.mark.parametrize("name", ["klein_gordon", "growth_rate"])
def test_the_reference_solution_of_a_job_solves_its_equation(name):
    solutions = {
        "klein_gordon": lambda x, t: x * torch.cos(3 * math.pi * t) + (x * t) ** 3,
        "growth_rate": lambda x, t: (1 + torch.exp(10 * x - 3 - 5 * t)) ** -2,
    }
    job = JOBS[name].build()
    network = job.model
    if name == "growth_rate":
        network, job.model.coefficient.data = job.model["u"], torch.tensor(6.0)
    network.forward = lambda points: solutions[name](*((points + 1) / 2).unbind(1))[:, None]
    assert max(job.losses(job.batch()).values()) < 2e-4  # the noise of the readings is 1e-4
    with torch.no_grad():
        assert max(job.errors("test")) < 1e-5


def test_the_jobs_that_are_set_aside_have_no_part_in_the_ablation():
    held_out = {name for name, entry in JOBS.items() if entry.held_out}
    assert not held_out & {job for part in ablation.PARTS.values() for job in part.jobs}
    for kind in ("physics", "supervised", "regulariser"):
        of_kind = {name for name, entry in JOBS.items() if entry.kind == kind}
        assert 5 * len(of_kind & held_out) >= len(of_kind) > 0
