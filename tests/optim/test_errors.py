"""Non-finite values and bad input: a clear error, and nothing lost."""

import copy
import gc
import math
from functools import cache

import pytest
import torch

import torch_moo
from tests.optim.cases import (
    ALTERNATING,
    EVERY,
    EXACT,
    INCREMENTAL,
    MODES,
    SUM,
    TRACKED,
    Net,
    assert_same,
    assert_same_state,
    batch,
    flat,
    named,
    over,
)

BREAKS = {
    "nan loss": lambda loss: loss * math.nan,
    "infinite loss with a finite gradient": lambda loss: loss + math.inf,
    "finite loss with a nan gradient": lambda loss: loss + (loss - loss.detach()).sqrt() * 0,
}


@cache
def undisturbed(case):
    return case.train(*reversed(case.start()), 10)


@over([case for case in EVERY if "random" not in case.name])
@pytest.mark.parametrize("kind", BREAKS)
@pytest.mark.parametrize("at", [0, 2, 6])
def test_a_non_finite_objective_is_named_and_leaves_no_trace(case, kind, at):
    culprit = {0: 0, 2: 1, 6: 1}[at]  # whose turn it is, when taking turns

    def broken(losses):
        losses[culprit] = BREAKS[kind](losses[culprit])
        return named(losses)

    model, opt = case.start()
    case.train(opt, model, at, named)
    before, state = copy.deepcopy((model, opt.state_dict()))
    opt.zero_grad()
    assert case.backward(opt, model, batch(at), broken).weights is None
    assert not flat(p.grad for p in model.parameters() if p.grad is not None).isfinite().all()
    with pytest.raises(torch_moo.NonFiniteError, match=f"'{'ab'[culprit]}'") as error:
        opt.step()
    is_one_pass = "one of the objectives" in str(error.value)
    assert "'c'" not in str(error.value) or (is_one_pass and "nan gradient" in kind)
    assert not (is_one_pass and case.on_totals)
    assert_same(model, before, 0)
    assert_same_state(opt.state_dict(), state)

    model.zero_grad()
    case.train(opt, model, range(at, 10), named)
    assert_same(model, undisturbed(case), 0)


@over(MODES)
@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda xs: named([xs[0].expand(2), *xs[1:]]), r"'a' must be a scalar.*\(2,\).*mean"),
        (lambda xs: named([x.detach() for x in xs]), "None of the losses has a gradient: 'a'"),
        (lambda xs: [x.item() for x in xs], r"None of the losses has a gradient.*\.item"),
        (lambda xs: named(["0.3", *xs[1:]]), "'a' must be a scalar tensor, but is str"),
        (lambda xs: torch.stack(xs).sum(), "must be 1-D"),
        (lambda xs: [], "empty"),
        (lambda xs: 3, "sequence, a mapping"),
    ],
)
def test_unusable_losses_are_refused(case, form, message):
    model, opt = case.start()
    with pytest.raises((TypeError, ValueError), match=message):
        case.backward(opt, model, batch(0), form)
    assert all(p.grad is None for p in model.parameters())


@over([INCREMENTAL, TRACKED, *ALTERNATING])
@pytest.mark.parametrize("form", [lambda xs: xs[:2], list])
def test_a_mode_with_state_refuses_a_list_that_it_cannot_match(case, form):
    model, opt = case.start()
    case.train(opt, model, 2, named)
    with pytest.raises(ValueError, match=r"objectives changed from 'a', 'b', 'c'.*None"):
        case.train(opt, model, 1, form)


def test_exact_mode_takes_other_objectives_at_every_step():
    model, opt = EXACT.start()
    EXACT.train(opt, model, 1, named)
    EXACT.train(opt, model, 1, lambda losses: losses[:2])
    assert opt.last.names == ("0", "1")


@over(EVERY)
def test_lbfgs_and_other_non_optimizers_are_refused(case):
    model, opt = case.start()
    if case is not SUM:
        with pytest.raises(ValueError, match=r"LBFGS.*WeightedSum.*opt\.last\.weights"):
            case.wrap(torch.optim.LBFGS(model.parameters()))
    with pytest.raises(ValueError, match="already wrapped"):
        case.wrap(opt)
    with pytest.raises(TypeError, match=r"must be a torch\.optim\.Optimizer"):
        case.wrap(model.parameters())
    with pytest.raises(TypeError, match="mod"):
        case.wrap(opt.wrapped, mod="exact")


@pytest.mark.parametrize(
    ("wrapper", "options", "message"),
    [
        ("MinNorm", {"mode": "traked"}, "Did you mean 'tracked'"),
        ("MinNorm", {"shared": "trunk"}, "shared must be"),
        ("MinNorm", {"shared": []}, "non-empty"),
        ("MinNorm", {"shared": Net().parameters()}, "does not hold"),
        ("MinNorm", {"project": torch_moo.Simplex}, r"Simplex\(\)"),
        ("MinNorm", {"process_group": "world"}, "process_group"),
        ("CentralDescent", {"length": "short"}, "'gradient', 'unit'"),
        ("MultiObjective", {"rule": "mgda"}, "callable"),
        ("WeightedSum", {"weights": [1, -1]}, "not negative"),
        ("WeightedSum", {"weights": 3}, "one number per objective"),
        ("Alternating", {"steps": [0.75, 0.25]}, "whole numbers"),
        ("Alternating", {"steps": [0, 0]}, "whole numbers"),
        ("Alternating", {"steps": [1, 1], "order": "shuffle"}, "order must be"),
        ("Alternating", {"steps": [1, 1], "momentum": 0.9}, "momentum must be"),
    ],
)
def test_bad_options_are_refused_by_the_constructor(wrapper, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(torch_moo, wrapper)(torch.optim.SGD(Net().parameters()), **options)


@pytest.mark.parametrize("rule", [lambda gram: gram, lambda gram: gram[0] * math.nan])
def test_a_rule_with_an_unusable_answer_is_refused(rule):
    model = Net()
    opt = torch_moo.MultiObjective(torch.optim.SGD(model.parameters()), rule)
    with pytest.raises(ValueError, match="The rule"):
        opt.backward(model(*batch(0))[1])


def test_features_that_cannot_be_right_are_refused():
    model, opt = EXACT.start()
    z, losses = model(*batch(0))
    with pytest.raises(ValueError, match="does not require grad"):
        opt.backward(losses, features=z.detach())
    with pytest.raises(ValueError, match="'3' does not depend on features"):
        opt.backward([*losses, model.trunk[0].weight.norm()], features=z)
    with pytest.raises(ValueError, match="mode of its own"):
        TRACKED.start(model)[1].backward(losses, features=z)


@over(MODES)
def test_going_round_the_wrapper_is_noticed(case):
    model, opt = case.start()
    sum(model(*batch(0))[1]).backward()
    with pytest.warns(UserWarning, match=r"opt\.backward"):
        opt.step()
    case.backward(opt, model, batch(0))
    with pytest.raises(ValueError, match="stepped directly"):
        opt.wrapped.step()


@pytest.mark.parametrize("collects", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(collects):
    x = torch.ones(2, requires_grad=True)
    opt = torch_moo.MinNorm(torch.optim.SGD([x], lr=0.1))
    gc.enable() if collects else gc.disable()
    try:
        opt.backward([x.sum(), x.square().sum()])
        with pytest.raises(ValueError, match="scalar"):
            opt.backward([x, x])
        assert gc.isenabled() == collects
    finally:
        gc.enable()
