"""Every wrapper, in every mode: the forms of losses, and the kinds of parameters."""

from functools import partial

import pytest
import torch
from torch import nn

import torch_moo
from tests.optim.cases import (
    CENTRAL,
    EVERY,
    MIN_NORM,
    MODES,
    NAMES,
    SIMULTANEOUS,
    Case,
    Net,
    assert_same,
    batch,
    flat,
    gradient,
    grads,
    named,
    over,
)

SGD = partial(torch.optim.SGD, lr=1e-3)


def trained(case, form, m=3):
    model, opt = case.start(Net(m))
    return case.train(opt, model, 10, form)


@over(EVERY)
@pytest.mark.parametrize("form", [named, torch.stack, tuple, lambda xs: [x[None] for x in xs]])
def test_every_form_of_losses_gives_the_same_steps(case, form):
    assert_same(trained(case, form), trained(case, list))


@over([case for case in EVERY if "incremental" not in case.name])
def test_callables_give_the_same_steps(case):
    assert_same(trained(case, lambda xs: [lambda x=x: x for x in xs]), trained(case, list), 0)


@over([case for case in EVERY if "random" not in case.name])
@pytest.mark.parametrize("absent", [None, lambda: None])
def test_an_absent_objective_gives_the_steps_of_the_others(case, absent):
    model, opt = case.start()
    case.train(opt, model, 10, lambda losses: [*losses[:2], absent])
    assert not opt.last.active[2]
    assert opt.last.losses[2].isnan()
    assert model.heads[2].weight.grad is None
    del model.heads[2]
    assert_same(model, trained(case, list, m=2))


@over(EVERY)
def test_a_batch_without_any_objective_changes_nothing(case):
    model, opt = case.start()
    for step in range(3):
        before = flat(model.parameters())
        case.train(opt, model, 1, lambda losses: [None] * 3)
        assert torch.equal(flat(model.parameters()), before)
        assert not any(opt.last.active)
        case.train(opt, model, [step])


@over([case for case in EVERY if "alternating" in case.name or case in CENTRAL[1:3]])
def test_the_order_of_a_mapping_may_change(case):
    model, opt = case.start()
    case.train(opt, model, 3, named)
    case.train(opt, model, range(3, 10), lambda losses: dict(reversed(named(losses).items())))
    assert opt.last.names == NAMES
    assert_same(model, trained(case, named), 0)


def first_only(gram):
    return torch.eye(len(gram), dtype=gram.dtype)[0]


FIRST_ONLY = [
    *(
        Case(mode, partial(torch_moo.MultiObjective, rule=first_only, mode=mode))
        for mode in ("exact", "incremental", "tracked")
    ),
    Case("features", partial(torch_moo.MultiObjective, rule=first_only), features=True),
    Case("weighted_sum", partial(torch_moo.WeightedSum, weights=[1, 0, 0])),
]


@over(FIRST_ONLY + CENTRAL + MIN_NORM)
@pytest.mark.parametrize("form", [list, torch.stack])
def test_a_head_gets_its_plain_gradient_whatever_its_weight(case, form):
    model, opt = case.start(optimizer=SGD)
    for step in range(7):
        _, losses = model(*batch(step))
        expected = flat(map(gradient, losses, model.heads))
        trunk = gradient(losses[0], model.trunk)
        case.train(opt, model, [step], form)
        torch.testing.assert_close(grads(model.heads), expected)
        if case in FIRST_ONLY and case.name != "incremental":
            torch.testing.assert_close(grads(model.trunk), trunk)


@over([case for case in SIMULTANEOUS if case.name != "weighted_sum"])
def test_a_satisfied_penalty_is_inactive_and_does_not_freeze_training(case):
    model, opt = case.start()
    case.train(opt, model, 10, lambda losses: [*losses[:2], (losses[2] - 1e9).relu()])
    assert opt.last.active == (True, True, False)
    assert grads(model.trunk).norm() > 0
    if "incremental" not in case.name:  # which spends a turn on looking at it again
        del model.heads[2]
        assert_same(model, trained(case, list, m=2))


@over(CENTRAL)
def test_a_loss_that_fades_below_float32_drops_out_without_an_error(case):
    model, opt = case.start(Net(dtype=torch.float32), partial(torch.optim.SGD, lr=0))
    for exponent in range(0, 120, 2):
        factor = 10 ** (-exponent / 4)
        case.train(opt, model, [0] * 3, lambda xs, f=factor: [f * xs[0], *xs[1:]])
        assert grads(model).isfinite().all()
    assert opt.last.active[1:] == (True, True)
    assert case.name == "tracked" or not opt.last.active[0]  # which waits for a refresh


@over(CENTRAL)
def test_heads_that_start_at_zero_come_to_life(case):
    model, opt = case.start()
    for head in model.heads:
        nn.init.zeros_(head.weight)
    case.train(opt, model, 6)
    assert opt.last.active == (True, True, True)
    assert opt.last.weights[0] > 10 * opt.last.weights[2]


@over(EVERY)
def test_frozen_and_unused_parameters_keep_no_gradient(case):
    model = Net()
    model.unused = nn.Parameter(torch.ones(2))
    model.trunk[0].bias.requires_grad_(False)
    _, opt = case.start(model, partial(torch.optim.AdamW, weight_decay=0.5))
    for step in range(5):
        opt.zero_grad()
        case.backward(opt, model, batch(step))
        opt.step()
        assert model.unused.grad is model.trunk[0].bias.grad is None
        assert model.trunk[0].weight.grad.norm() > 0


@over(EVERY)
def test_a_tied_parameter_is_one_parameter(case):
    class Twice(nn.Module):
        def __init__(self, tied):
            super().__init__()
            self.first = nn.Linear(8, 8)
            self.second = self.first if tied else None

        def forward(self, x):
            return (self.second or self.first)(self.first(nn.functional.pad(x, (0, 3))).tanh())

    tied, once = (case.start(Net(trunk=partial(Twice, tied))) for tied in (True, False))
    assert_same(case.train(tied[1], tied[0], 6), case.train(once[1], once[0], 6), 0)


@over(EVERY)
def test_mixed_dtypes_match_float64(case):
    class Cast(nn.Linear):
        def forward(self, x):
            return super().forward(x.to(self.weight.dtype)).double()

    def trunk():
        return nn.Sequential(Cast(5, 8), nn.Tanh(), Cast(8, 8), nn.Tanh(), Cast(8, 8))

    mixed, wide = Net(trunk=trunk), Net(trunk=trunk)
    mixed.trunk[2].float()
    mixed.trunk[4].bfloat16()
    wide.load_state_dict(mixed.state_dict())
    for model in (mixed, wide):
        case.train(case.start(model, partial(torch.optim.SGD, lr=0))[1], model, 4)
    used = [(p, q) for p, q in zip(mixed.parameters(), wide.parameters(), strict=True)]
    for p, q in [(p, q) for p, q in used if q.grad is not None]:
        assert p.grad.dtype == p.dtype
        assert (p.grad - q.grad).norm() < 0.05 * q.grad.norm()


@over(MODES)
def test_complex_parameters_equal_pairs_of_reals(case):
    start = torch.tensor([[1.0, 2.0], [-0.5, 0.3]], dtype=torch.float64)
    real = start.clone().requires_grad_()
    complex_ = torch.view_as_complex(start).clone().requires_grad_()
    for x, view in ((real, lambda x: x), (complex_, torch.view_as_real)):
        opt = case.wrap(torch.optim.SGD([x], lr=0.01), m=2)
        for _ in range(6):
            z = view(x) * 1
            opt.zero_grad()
            losses = [(z - 1).square().sum(), z.flip(0).cumsum(1).square().sum()]
            opt.backward(losses, features=z if case.features else None)
            opt.step()
    torch.testing.assert_close(torch.view_as_real(complex_), real)


@over(MODES)
def test_gradients_that_autograd_shares_or_expands_are_written_apart(case):
    a, b, c = (torch.ones(3, requires_grad=True) for _ in range(3))
    opt = case.wrap(torch.optim.SGD([a, b, c], lr=0.1), m=1)
    z = (a + b) * 2
    opt.backward([z.square().sum() + c.sum()], features=z if case.features else None)
    a.grad.zero_()
    c.grad[0] = 0
    assert (b.grad.tolist(), c.grad.tolist()) == ([16] * 3, [0, 1, 1])


@over(MODES)
def test_parameters_of_another_optimizer_get_the_plain_sum_unless_the_real_pass_is_weighted(case):
    model = Net()
    opt = case.wrap(SGD(model.trunk.parameters()))
    for step in range(6):
        model.zero_grad()
        _, losses = model(*batch(step))
        expected = list(map(gradient, losses, model.heads))
        record = case.backward(opt, model, batch(step))
        opt.step()
        for k, head in enumerate(model.heads):
            if record.active[k]:
                factor = record.weights[k] if case.weighs_heads or case.name == "tracked" else 1
                torch.testing.assert_close(grads(head), factor * expected[k])


@over(CENTRAL)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scaling_one_loss_leaves_the_central_direction_unchanged(case, factor, dtype):
    directions = []
    for scale in (1, factor):
        model, opt = case.start(Net(dtype=dtype), partial(torch.optim.SGD, lr=0))
        case.train(opt, model, 7, lambda xs, scale=scale: [xs[0], scale * xs[1], xs[2]])
        directions.append(grads(model.trunk) / grads(model.trunk).norm())
    torch.testing.assert_close(*directions)


@over(MODES)
def test_the_graph_is_freed_unless_retained(case):
    model, opt = case.start()
    z, losses = model(*batch(0))
    opt.backward(losses, features=z if case.features else None, retain_graph=True)
    opt.backward(losses, features=z if case.features else None)
    with pytest.raises(RuntimeError, match="second time"):
        z.sum().backward()
