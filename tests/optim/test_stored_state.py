"""Optimizer state from each released format opens whole. Never rewrite a fixture: add one."""

import copy
from pathlib import Path

import pytest
import torch

import torch_moo
from tests.optim.cases import (
    ALTERNATING,
    BALANCED,
    CENTRAL,
    GOALS,
    INCREMENTAL,
    MIN_NORM,
    SUM,
    TRACKED,
    Net,
    assert_same,
    assert_same_state,
    named,
    over,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = [*CENTRAL[:3], SUM, ALTERNATING[1]]
STEPS, GOAL_STEPS = 6, 45


def stored(case, version=1):
    return torch.load(FIXTURES / f"optimizers_v{version}.pt", weights_only=True)[case.name]


def ours(state):
    return state["param_groups"][0]["torch_moo"][0]


@over(STORED)
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_version_opens_whole_and_continues(case, version):
    saved = stored(case, version)
    model, opt = case.start()
    model.load_state_dict(saved["model"])
    opt.load_state_dict(copy.deepcopy(saved["optimizer"]))
    case.train(opt, model, range(STEPS, 12), named)
    assert_same(model, case.train(*reversed(case.start()), 12), 1e-7)


@over(BALANCED[:2])
@pytest.mark.parametrize("version", [2, 3, 4])
def test_balanced_goes_on_with_the_weights_that_it_had(case, version):
    saved = stored(case, version)
    model, opt = case.start()
    model.load_state_dict(saved["model"])
    opt.load_state_dict(copy.deepcopy(saved["optimizer"]))
    case.train(opt, model, [STEPS], named)
    assert (opt.priority["a"], opt.limits["b"], opt.summary().steps) == (0.5, 1.0, STEPS + 1)
    twin, unbroken = case.start(priority={"a": 0.5}, limits={"b": 1.0})
    case.train(unbroken, twin, STEPS + 1, named)
    assert opt.summary().first == pytest.approx(unbroken.summary().first)
    found, expected = (float(o.last.weights[0] / o.last.weights[2]) for o in (opt, unbroken))
    assert found == pytest.approx(expected, rel=0.3)
    assert opt.last.weights[1] > 0


@over(GOALS)
def test_a_goal_goes_on_with_the_weights_that_it_had(case):
    saved = stored(case, 3)
    model, opt = case.start()
    model.load_state_dict(saved["model"])
    opt.load_state_dict(copy.deepcopy(saved["optimizer"]))
    weights = opt.summary().plot().axes[1].lines
    case.train(opt, model, range(GOAL_STEPS, GOAL_STEPS + 1), named)
    before = [line.get_ydata()[-1] for line in weights]
    assert opt.last.weights.tolist() == pytest.approx(before, rel=0.3)


DAMAGE = {
    "Upgrade torch_moo": lambda state: ours(state).update(format=99),
    "no format version": lambda state: ours(state).pop("format"),
    "damaged.*'names'": lambda state: ours(state).pop("names"),
    "damaged": lambda state: ours(state)["state"].popitem(),
    "damaged.*'param_groups'": lambda state: state.pop("param_groups"),
    "parameter group": lambda state: state["param_groups"][0]["params"].pop(),
}


@over([INCREMENTAL, TRACKED, ALTERNATING[1]])
@pytest.mark.parametrize("message", DAMAGE)
def test_newer_or_damaged_state_is_refused_and_nothing_is_lost(case, message):
    state = stored(case)["optimizer"]
    DAMAGE[message](state)
    model, opt = case.start()
    case.train(opt, model, 2)
    before = copy.deepcopy(opt.state_dict())
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(state)
    assert_same_state(opt.state_dict(), before)


def test_state_of_another_mode_is_refused_with_a_way_out():
    model, opt = INCREMENTAL.start()
    with pytest.raises(ValueError, match=r"saved in tracked mode.*opt\.wrapped"):
        opt.load_state_dict(stored(TRACKED)["optimizer"])
    opt.wrapped.load_state_dict(stored(TRACKED)["optimizer"])
    INCREMENTAL.train(opt, model, 1)
    assert opt.state[model.trunk[0].weight]["step"] == STEPS + 1


def test_weights_of_another_rule_are_solved_again():
    model, opt = MIN_NORM[2].start()
    saved = stored(TRACKED)
    model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
    MIN_NORM[2].train(opt, model, [STEPS], named)
    assert opt.last.grad_norms is None
    assert opt.last.weights.sum() == pytest.approx(1)


class Counting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, gram):
        self.calls += 1
        return torch.ones(len(gram)) / self.calls


def test_a_rules_own_state_is_saved():
    model = Net()
    first, second = (
        torch_moo.MultiObjective(torch.optim.SGD(model.parameters()), Counting()) for _ in "ab"
    )
    SUM.train(first, model, 3)
    second.load_state_dict(first.state_dict())
    SUM.train(second, model, 1)
    assert second.last.weights.tolist() == [0.25] * 3
