"""``opt.summary()``, and the warning about stale weights."""

import pickle
import warnings
from functools import partial

import pytest
import torch

import torch_moo
from tests.optim.cases import EVERY, TRACKED, named, over

GRADIENTS = {"a": [1.0, 0.0], "b": [-3.0, 4.0], "$c$": [0.0, 2.0]}


def follow(wrap, steps, values=lambda step, name: 1.0, gradients=GRADIENTS):
    x = torch.zeros(2, requires_grad=True)
    opt = wrap(torch.optim.SGD([x], lr=0), shared="all")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(steps):
            opt.zero_grad()
            opt.backward({k: values(step, k) + x @ torch.tensor(g) for k, g in gradients.items()})
            opt.step()
    return opt, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("mode", ["exact", "tracked", "incremental"])
def test_the_figures_are_those_of_the_run(mode):
    wrap = partial(torch_moo.MultiObjective, rule=lambda gram: torch.ones(3), mode=mode)
    summary = follow(wrap, 100, lambda step, _: 7.0 if step < 50 else 3.0)[0].summary()
    assert (summary.steps, summary.first["b"], summary.recent["b"]) == (100, 7, 3)
    assert summary.shares == pytest.approx({"a": 1 / 8, "b": 5 / 8, "$c$": 2 / 8})
    assert summary.conflicts == {"a": ("b", pytest.approx(-0.6)), "b": ("a", pytest.approx(-0.6))}
    assert summary.cosines["b"] == pytest.approx({"a": -0.6, "b": 1, "$c$": 0.8})
    assert summary.weights == dict.fromkeys(GRADIENTS, 1)
    assert " ".join(str(summary).splitlines()[2].split()) == "a 7 3 1 12% b (cosine -0.60)"


@over(EVERY)
def test_every_wrapper_has_a_summary(case):
    model, opt = case.start()
    assert "No step" in str(opt.summary())
    case.train(opt, model, 1, named)
    index = opt.last.active.index(True)
    name, first = opt.last.names[index], opt.last.losses[index].item()
    case.train(opt, model, 4, named)
    assert opt.summary().first[name] == first
    measures = not case.name.startswith(("weighted", "alternating"))
    assert sum(opt.summary().shares.values()) == pytest.approx(float(measures))


def test_losses_that_come_and_go_keep_their_own_figures():
    x = torch.zeros(2, requires_grad=True)
    opt = torch_moo.CentralDescent(torch.optim.SGD([x], lr=0))
    for losses in [{"early": 5, "both": 1}] + [{"both": 2, "late": 9}] * 40:
        opt.backward({name: x.sum() + value for name, value in losses.items()})
        opt.step()
    assert opt.summary().first == {"early": 5, "both": 1, "late": 9}
    assert opt.summary().recent == {"early": 5, "both": 2, "late": 9}


def test_with_one_data_set_in_each_batch_the_shares_and_cosines_are_true():
    x = torch.zeros(2, requires_grad=True)
    opt = torch_moo.Balanced(torch.optim.SGD([x], lr=0), priority={"a": 0.25})
    for name in ["a", "b", "b", "b"] * 64:
        opt.zero_grad()
        opt.backward(dict.fromkeys("ab") | {name: 1 + x @ torch.tensor(GRADIENTS[name])})
        opt.step()
    assert opt.summary().shares == pytest.approx({"a": 0.25 / 3.25, "b": 3 / 3.25})
    assert opt.summary().cosines["a"]["b"] == pytest.approx(-0.6)


def test_a_run_that_ends_over_its_limit_says_so():
    def text(limit):
        return str(follow(partial(torch_moo.Balanced, limits={"a": limit}), 10)[0].summary())

    assert "'a' is over its limit of 0.5, at 1." in text(0.5)
    assert "over its limit" not in text(1.5)


def test_its_memory_does_not_grow():
    states = (follow(TRACKED.build, steps)[0].state_dict() for steps in (10, 600))
    short, long = (len(pickle.dumps(state)) for state in states)
    assert long < short + 100


def test_the_plot_shows_the_shares_and_the_conflicts(tmp_path):
    opt, _ = follow(partial(torch_moo.Balanced, priority={"a": 2}), 10)
    figure = opt.summary().plot(tmp_path / "run.png")
    assert "priority 2" in str(opt.summary())
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    _, weights, shares, conflicts, pairs, _ = figure.axes
    assert weights.lines[0].get_ydata() == pytest.approx(opt.last.weights[0].item())
    assert shares.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.5)
    assert conflicts.lines[0].get_ydata() == pytest.approx(-0.6)
    assert pairs.images[0].get_array()[1, 2] == pytest.approx(0.8)


@pytest.mark.parametrize("wrapper", [torch_moo.CentralDescent, torch_moo.Balanced])
def test_tracked_mode_warns_once_when_its_old_weights_are_unsafe(wrapper):
    def said(second, mode):
        gradients = {"a": [1.0, 0.0], "b": second}
        return follow(partial(wrapper, mode=mode), 240, gradients=gradients)[1]

    (message,) = said([-0.9, 0.3], "tracked")
    assert "largely cancel" in message
    assert said([-1.0, 3.0], "tracked") == said([-3.0, 1.0], "exact") == []
