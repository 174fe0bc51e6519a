"""Other people's optimizers and rules inside a wrapper."""

import copy
import io
from functools import partial

import pytest
import torch

import torch_moo
from tests.optim.cases import (
    EXACT,
    MODES,
    SUM,
    TRACKED,
    Net,
    assert_same,
    batch,
    flat,
    grads,
    over,
)
from torch_moo.optim._stored import current


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def sam(parameters):
    return pytest.importorskip("pytorch_optimizer").SAM(parameters, torch.optim.SGD, lr=1e-3)


def lookahead(parameters):
    inner = torch.optim.Adam(parameters, lr=1e-2)
    return pytest.importorskip("pytorch_optimizer").Lookahead(inner, k=3)


def sam_by_hand(case, steps):
    """Foret and others: step from the start, on the gradient at the top of a small ball."""
    model, opt = case.start(optimizer=partial(torch.optim.SGD, lr=1e-3))
    for step in range(steps):
        opt.zero_grad()
        case.backward(opt, model, batch(step))
        start, reached = (
            copy.deepcopy(model.state_dict()),
            [p for p in model.parameters() if p.grad is not None],
        )
        radius = 0.05 / flat(p.grad for p in reached).norm()
        for parameter in reached:
            parameter.data += radius * parameter.grad
        opt.zero_grad()
        case.backward(opt, model, batch(step))
        model.load_state_dict(start)
        opt.step()
    return model


@over(MODES)
@pytest.mark.parametrize("style", ["closure", "two calls"])
def test_sam_takes_its_two_passes(case, style):
    model, opt = case.start(optimizer=sam)
    for step in range(6):
        backward = partial(case.backward, opt, model, batch(step))
        opt.zero_grad()
        backward()
        if style == "closure":
            opt.step(backward)
        else:
            opt.first_step(zero_grad=True)
            backward()
            opt.second_step()
    assert_same(model, sam_by_hand(case, 6), 1e-7)


@over(MODES)
def test_lookahead_resumes_from_a_state_of_its_own_shape(case):
    model, opt = case.start(optimizer=lookahead)
    case.train(opt, model, 4)
    twin, twin_opt = case.start(copy.deepcopy(model), lookahead)
    twin_opt.load_state_dict(through_a_file(opt.state_dict()))
    assert_same(case.train(twin_opt, twin, range(4, 11)), case.train(opt, model, range(4, 11)), 0)


def test_lookahead_in_a_weighted_sum_is_lookahead():
    plain = Net()
    inner = lookahead(plain.parameters())
    for step in range(7):
        inner.zero_grad()
        sum(plain(*batch(step))[1]).backward()
        inner.step()
    assert_same(SUM.train(*reversed(SUM.start(optimizer=lookahead)), 7), plain)


def test_states_of_any_shape_are_saved_in_a_list_of_optimizers_too():
    def build(model):
        return TRACKED.wrap(
            [lookahead(model.trunk.parameters()), torch.optim.Adam(model.heads.parameters())]
        )

    opt = build(model := Net())
    twin_opt = build(twin := copy.deepcopy(TRACKED.train(opt, model, 4)))
    twin_opt.load_state_dict(through_a_file(opt.state_dict()))
    assert_same(TRACKED.train(twin_opt, twin, 5), TRACKED.train(opt, model, 5), 0)


def test_separate_momentum_is_refused_for_an_optimizer_inside_another():
    with pytest.raises(torch_moo.InputError, match="Lookahead, which holds another optimizer"):
        torch_moo.Alternating(lookahead(Net().parameters()), [1, 1], momentum="separate")


@pytest.mark.parametrize("as_list", [False, True])
def test_train_and_eval_exist_only_if_the_wrapped_optimizer_has_them(as_list):
    schedulefree, model = pytest.importorskip("schedulefree"), Net()
    inner = schedulefree.AdamWScheduleFree(model.trunk.parameters())
    others = [torch.optim.SGD(model.heads.parameters())] if as_list else []
    opt = EXACT.wrap([inner, *others])
    for method, training in ((opt.train, True), (opt.eval, False)):
        method()
        assert inner.param_groups[0]["train_mode"] is training
    assert not hasattr(EXACT.wrap([torch.optim.SGD(model.trunk.parameters()), *others]), "train")


class Deaf(torch.optim.SGD):
    def step(self, closure=None):
        super().step()


class WithoutClosure(torch.optim.SGD):
    def step(self):
        super().step()


@pytest.mark.parametrize("optimizer", [Deaf, WithoutClosure])
def test_the_closure_runs_once_even_if_the_optimizer_would_not_run_it(optimizer):
    model, opt = TRACKED.start(optimizer=optimizer)
    for step in range(4):
        opt.step(lambda step=step: (opt.zero_grad(), TRACKED.backward(opt, model, batch(step))))
    assert_same(model, TRACKED.train(*reversed(TRACKED.start(optimizer=torch.optim.SGD)), 4), 0)


def test_a_closure_with_a_broken_loss_stops_the_step_and_the_next_one_goes_on():
    model, opt = EXACT.start()

    def closure(factor):
        opt.zero_grad()
        EXACT.backward(opt, model, batch(0), lambda xs: [factor * xs[0], *xs[1:]])

    with pytest.raises(torch_moo.NonFiniteError):
        opt.step(partial(closure, torch.nan))
    opt.step(partial(closure, 1))
    assert_same(model, EXACT.train(*reversed(EXACT.start()), 1), 0)


WEIGHTINGS = {
    "GradVac": lambda jd: jd.GradVacWeighting(),
    "PCD": lambda jd: jd.PCDWeighting(),
    "CR-MOGM": lambda jd: jd.CRMOGMWeighting(jd.GradVacWeighting()),
}


@pytest.mark.parametrize("name", WEIGHTINGS)
@pytest.mark.parametrize(("stop", "version"), [(0, 2), (4, 2), (4, 1)])
def test_a_stateful_weighting_resumes_exactly(name, stop, version):
    def build(model):
        rule = WEIGHTINGS[name](pytest.importorskip("torchjd.aggregation"))
        return torch_moo.MultiObjective(torch.optim.Adam(model.parameters(), 1e-2), rule)

    opt = build(model := Net())
    state = through_a_file((EXACT.train(opt, model, stop), opt.state_dict())[1])
    if version == 1:
        ours = current(*state["param_groups"][0]["torch_moo"])
        old = {"rule": ours["weighting"], "rule_state": ours["state"]["module"], "state": {}}
        kept = {"names": ours["engine"]["names"]} | {k: ours[k] for k in ("mode", "parameters")}
        state["param_groups"][0]["torch_moo"] = ({"format": 1, **kept, **old},)
    twin_opt = build(twin := copy.deepcopy(model))
    twin_opt.load_state_dict(state)
    for pair in ((opt, model), (twin_opt, twin)):
        torch.manual_seed(0)  # GradVac shuffles.
        EXACT.train(*pair, range(stop, 9))
    assert torch.equal(grads(model), grads(twin))


def test_a_weighting_that_needs_the_jacobian_is_refused():
    jd = pytest.importorskip("torchjd.aggregation")
    build = partial(torch_moo.MultiObjective, torch.optim.SGD(Net().parameters()))
    for rule in (jd.ExcessMTLWeighting(), jd.CRMOGMWeighting(jd.ExcessMTLWeighting())):
        with pytest.raises(
            torch_moo.InputError, match="ExcessMTLWeighting needs the whole Jacobian"
        ):
            build(rule)
    assert isinstance(build(jd.MeanWeighting()), torch_moo.MultiObjective)


def test_lbfgs_on_a_weighted_sum_finds_its_minimum():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    lbfgs = torch.optim.LBFGS([x], line_search_fn="strong_wolfe")
    opt = torch_moo.WeightedSum(lbfgs, {"left": 3, "right": 1})

    def closure():
        opt.zero_grad()
        return opt.backward({"left": (x + 1).square().sum(), "right": (x - 7).square().sum()})

    opt.step(closure)
    assert x.tolist() == pytest.approx([1, 1])
