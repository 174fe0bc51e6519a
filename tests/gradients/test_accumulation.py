"""Several calls of backward before one step."""

from functools import partial

import pytest
import torch

import torch_moo
from tests.optim.cases import (
    ALTERNATING,
    AUTO,
    EXACT,
    FEATURES,
    INCREMENTAL,
    MIN_NORM,
    MODES,
    SUM,
    TRACKED,
    Case,
    Net,
    assert_same,
    batch,
    gradient,
    grads,
    named,
    over,
)

UNIT = Case("unit", partial(torch_moo.CentralDescent, length="unit"))
ON_TOTALS = [EXACT, MIN_NORM[0], UNIT, INCREMENTAL, SUM, *ALTERNATING]
CLEARS = {
    "optimizer": lambda model, opt: opt.zero_grad(),
    "wrapped": lambda model, opt: opt.wrapped.zero_grad(),
    "model": lambda model, opt: model.zero_grad(),
    "zeros": lambda model, opt: model.zero_grad(set_to_none=False),
    "data": lambda model, opt: [
        p.grad.data.zero_() for p in model.parameters() if p.grad is not None
    ],
}


def quarters(step):
    return list(zip(*(part.chunk(4) for part in batch(step)), strict=True))


def quartered(losses):
    return [loss / 4 for loss in losses]


def penalty(model):
    return 0.1 * sum(p.square().sum() for p in model.trunk.parameters())


@over(ON_TOTALS)
def test_four_quarters_equal_the_whole_batch(case):
    model, opt = case.start()
    whole, whole_opt = case.start()
    for step in range(8):
        model.zero_grad()
        for data in quarters(step):
            case.backward(opt, model, data, quartered)
        opt.step()
        case.train(whole_opt, whole, [step])
        torch.testing.assert_close(opt.last.losses, whole_opt.last.losses, equal_nan=True)
    assert_same(model, whole)


def test_tracked_mode_keeps_the_first_calls_weights():
    model, opt = TRACKED.start()
    for step in range(6):
        opt.zero_grad()
        records = [TRACKED.backward(opt, model, data, quartered) for data in quarters(step)]
        rows = torch.stack([gradient(loss, model.trunk) for loss in model(*batch(step))[1]])
        torch.testing.assert_close(grads(model.trunk), records[0].weights @ rows)
        opt.step()


def test_features_add_up_each_calls_direction():
    model, opt = FEATURES.start()
    alone = []
    for data in quarters(0):
        opt.zero_grad()
        FEATURES.backward(opt, model, data)
        alone.append(grads(model))
    opt.zero_grad()
    for data in quarters(0):
        FEATURES.backward(opt, model, data)
    torch.testing.assert_close(grads(model), sum(alone))


def one_at_a_time(case):
    model, opt = case.start()
    for k in range(3):
        only = partial(lambda k, xs: [x if i == k else None for i, x in enumerate(xs)], k)
        case.backward(opt, model, batch(0), only)
    opt.step()
    return model


def test_exact_mode_combines_objectives_that_come_in_separate_calls():
    model, opt = EXACT.start()
    EXACT.backward(opt, model, batch(0))
    torch.testing.assert_close(grads(one_at_a_time(EXACT)), grads(model))


@over([TRACKED, FEATURES])
def test_modes_that_cannot_combine_separate_calls_say_so(case):
    with pytest.warns(UserWarning, match="no objective in common"):
        one_at_a_time(case)


def test_objectives_cannot_change_while_accumulating():
    model, opt = EXACT.start()
    EXACT.backward(opt, model, batch(0), named)
    with pytest.raises(ValueError, match="being accumulated"):
        EXACT.backward(opt, model, batch(1))


@over(MODES)
@pytest.mark.parametrize("clear", CLEARS)
@pytest.mark.parametrize("with_penalty", [False, True])
def test_a_skipped_step_leaves_no_trace_however_it_is_cleared(case, clear, with_penalty):
    if case in (TRACKED, AUTO) and clear == "data":
        pytest.skip("tracked mode does not read .grad, and keeps the skipped step's weights")
    models = []
    for skipping in (False, True):
        model, opt = case.start()
        for step in range(6):
            if skipping:
                CLEARS[clear](model, opt)
                case.backward(opt, model, batch(100 + step))
            CLEARS[clear](model, opt)
            if with_penalty:
                penalty(model).backward()
            case.backward(opt, model, batch(step))
            opt.step()
        models.append(model)
    assert_same(*models)


@over(MODES)
@pytest.mark.parametrize("place", range(3))
def test_a_plain_backward_adds_its_gradient_wherever_it_comes(case, place):
    model, opt = case.start(Net(), partial(torch.optim.SGD, lr=0))
    twin, twin_opt = case.start(Net(), partial(torch.optim.SGD, lr=0))
    for step in range(3):
        model.zero_grad()
        twin.zero_grad()
        for k in range(3):
            if k == place:
                penalty(model).backward()
            if k < 2:
                case.backward(opt, model, quarters(step)[k])
                case.backward(twin_opt, twin, quarters(step)[k])
        expected = grads(twin.trunk) + gradient(penalty(twin), twin.trunk)
        torch.testing.assert_close(grads(model.trunk), expected)
        opt.step()
        twin_opt.step()


@over(MODES)
@pytest.mark.parametrize("place", range(2))
def test_one_non_finite_call_spoils_the_step(case, place):
    model, opt = case.start()
    case.train(opt, model, 1)
    opt.zero_grad()
    for k in range(2):
        factor = torch.nan if k == place else 1
        case.backward(opt, model, batch(k), lambda xs, factor=factor: [xs[0] * factor, *xs[1:]])
    with pytest.raises(torch_moo.NonFiniteError, match="loss of objective '0'"):
        opt.step()
