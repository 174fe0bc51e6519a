"""A step behaves as ``backward()`` on the weighted sum does, but for a published rule's heads."""

import math
from functools import partial
from itertools import pairwise, product

import pytest
import torch
from torch import nn

import torch_moo
from tests.gradients.programs import Program
from tests.kernels.functions import FreesItsContext, Noisy, Overwrites, ScalesItsStore
from tests.optim.cases import (
    AUTO,
    CENTRAL,
    EVERY,
    EXACT,
    FEATURES,
    INCREMENTAL,
    MODES,
    NAMES,
    SUM,
    TRACKED,
    Net,
    batch,
    flat,
    gradient,
    grads,
    named,
    over,
)

STILL = partial(torch.optim.SGD, lr=0)
ZERO = torch.zeros((), dtype=torch.float64)


def assert_close(found, expected):
    """The same as torch's, which is too slow to be called for every leaf."""
    if found.shape != expected.shape or not torch.allclose(found, expected, 1e-7, 1e-7):
        torch.testing.assert_close(found, expected)


def combined(rows, position, weights):
    terms = [weights[k] * row[position] for k, row in rows.items() if row[position] is not None]
    return sum(terms) if terms else None


def weights_by_objective(record):
    names = [str(NAMES.index(name)) if name in NAMES else name for name in record.names]
    return dict.fromkeys(range(3), 0.0) | dict(zip(map(int, names), record.weights, strict=True))


def is_weighted(case, leaf):
    """Whether a call may give the leaf the weighted sum, the plain sum, or either."""
    if leaf.is_shared or case.weighs_heads:
        return [True]
    if "tracked" in case.name:  # A head that came after the latest measurement is not known yet.
        return [True] if not leaf.held else [False, True][: 1 + leaf.is_extra]
    return [case.features and not leaf.objectives]


def expected_grads(case, leaf, position, calls):
    """``calls`` holds each call's plain gradients and reported weights."""

    def gradient_of(rows, weights, weighted):
        total = combined(rows, position, weights if weighted else [1, 1, 1])
        return ZERO if total is None else total

    for choices in product(is_weighted(case, leaf), repeat=len(calls)):
        parts = [gradient_of(*call, choice) for call, choice in zip(calls, choices, strict=True)]
        if not (leaf.held and case.on_totals):
            yield sum(map(leaf.hooked, parts)).expand_as(leaf.tensor)
        # A call adds the new direction, less the previous one. So it does while a store is filled.
        if leaf.held and (case.on_totals or case.uses_old_gradients):
            totals = [
                sum(gradient_of(rows, weights, choices[0]) for rows, _ in calls[: count + 1])
                for count, (_, weights) in enumerate(calls)
            ]
            parts = [new - old for old, new in pairwise([ZERO, *totals])]
            yield sum(map(leaf.hooked, parts)).expand_as(leaf.tensor)


def check_step(case, program, calls):
    for position, leaf in enumerate(program.leaves):
        found = leaf.tensor.grad
        if not leaf.tensor.requires_grad or all(combined(r, position, w) is None for r, w in calls):
            assert found is None or (leaf.tensor.requires_grad and not found.any())
        elif not (leaf.is_shared and case.uses_old_gradients):
            found = ZERO.expand(4) if found is None else found
            options = expected_grads(case, leaf, position, calls)
            assert_close(found, min(options, key=lambda expected: (found - expected).abs().max()))


def make_call(case, program, opt, step, sine):
    data = program.draw_batch(step)
    z, losses = program.forward(data, [leaf.tensor for leaf in program.leaves], sine)
    z.retain_grad()
    counted = [leaf for leaf in program.leaves if leaf.hook_calls is not None]
    for leaf in counted:
        leaf.hook_calls.clear()
    before = {leaf: leaf.tensor.grad is not None for leaf in counted}
    form = program.in_form(losses)
    if case.name.startswith("alternating") and program.form == "dictionary":
        form = dict.fromkeys(NAMES) | form  # Its steps are by position.
    record = opt.backward(form, features=z if case.features else None)
    rows, weights = program.plain_gradients(data), weights_by_objective(record)
    for leaf in counted:
        assert len(leaf.hook_calls) <= 1
        assert leaf.hook_calls or before[leaf] or leaf.tensor.grad is None
    if not case.uses_old_gradients:
        retained = ZERO.expand_as(z) if z.grad is None else z.grad
        assert_close(retained, combined(rows, -1, weights))
    return rows, weights


def check_program(case, seed, sine=torch.sin, steps=11):
    program = Program(seed)
    opt = case.wrap(torch.optim.SGD(program.held(), lr=1e-4))
    for step in range(steps):
        program.start_step()
        calls = [make_call(case, program, opt, step, sine) for _ in range(program.calls)]
        try:
            check_step(case, program, calls)
        except AssertionError as error:
            raise AssertionError(f"program {seed}, step {step}: {error}") from error
        opt.step()


@over(EVERY)
@pytest.mark.filterwarnings("ignore:Two accumulated calls")
def test_generated_programs_get_the_gradients_of_autograd(case):
    """A mode meets every program. The wrappers that share its code take a third of them each."""
    for seed in range(24) if case in MODES else range(EVERY.index(case) % 3, 24, 3):
        check_program(case, seed)


@over([*CENTRAL, SUM])
@pytest.mark.parametrize("kernel", [Overwrites, ScalesItsStore, FreesItsContext, Noisy])
@pytest.mark.filterwarnings("ignore:Two accumulated calls")
def test_generated_programs_with_a_fused_kernel_are_right_or_refused(case, kernel):
    for seed in range(6):
        try:
            check_program(case, seed, kernel.apply, steps=3)
        except torch_moo.InputError as error:
            assert kernel is not Noisy and case not in (SUM, FEATURES)
            assert kernel.__name__ in str(error) and "opt.combine" in str(error)


@over(MODES)
@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="needs a torch with grad_dtype")
def test_gradients_have_the_dtype_that_a_leaf_asks_for(case):
    model = Net(dtype=torch.bfloat16)
    for parameter in model.parameters():
        parameter.grad_dtype = torch.float32
    _, opt = case.start(model, STILL)
    case.train(opt, model, 4)
    assert {p.grad.dtype for p in model.parameters() if p.grad is not None} == {torch.float32}


@over(MODES)
@pytest.mark.parametrize("at", [0, 3])
@pytest.mark.parametrize("damage", [lambda x: x * math.nan, lambda x: x + math.inf])
def test_a_broken_loss_spoils_nothing_that_it_does_not_reach(case, at, damage):
    model = Net()
    opt = case.wrap(STILL([*model.trunk.parameters(), *model.heads[:2].parameters()]))
    case.train(opt, model, 4 if at and case.name == "alternating" else at)
    model.zero_grad()
    case.backward(opt, model, batch(9), lambda xs: [damage(xs[0]), *xs[1:]])
    with pytest.raises(torch_moo.NonFiniteError):
        opt.step()
    for loss, head in list(zip(model(*batch(9))[1], model.heads, strict=True))[1:]:
        if case.name == "alternating":
            assert head.weight.grad is None
        else:
            directions = (
                nn.functional.normalize(x, dim=0) for x in (grads(head), gradient(loss, head))
            )
            torch.testing.assert_close(*directions)


@over([EXACT, TRACKED, FEATURES])
def test_a_loss_counts_whenever_it_has_a_gradient_whatever_its_value(case):
    model, opt = case.start(optimizer=STILL)
    for step in range(40):
        has_gradient = step % 7 not in (1, 2)

        def hidden(xs, step=step, factor=float(has_gradient)):
            return [factor * (xs[0] - xs[0].detach()) + step % 2, *xs[1:]]

        rows = torch.stack([gradient(x, model.trunk) for x in hidden(model(*batch(0))[1])])
        case.train(opt, model, [0], hidden)
        torch.testing.assert_close(grads(model.trunk), opt.last.weights @ rows)
        assert opt.last.weights[0] > 0 or not has_gradient


@over(MODES)
def test_a_hook_on_the_features_acts_on_the_gradient_that_goes_on(case):
    found = []
    for factor in (1.0, -3.0):
        model, opt = case.start(optimizer=STILL)
        z, losses = model(*batch(0))
        z.register_hook(lambda g, factor=factor: factor * g)
        opt.backward(losses, features=z if case.features else None)
        found.append(grads(model.trunk))
    torch.testing.assert_close(found[1], -3 * found[0])


@over(MODES)
def test_an_optimizer_may_run_in_a_post_accumulate_hook_of_a_head(case):
    model, opt = case.start(optimizer=STILL)
    seen = []

    def take(parameter):
        seen.append(parameter.grad)
        parameter.grad = None

    model.heads[0].weight.register_post_accumulate_grad_hook(take)
    case.train(opt, model, [0, 0])
    (expected,) = torch.autograd.grad(model(*batch(0))[1][0], model.heads[0].weight)
    assert len(seen) == 2
    torch.testing.assert_close(
        seen[1], expected * (opt.last.weights[0] if case.weighs_heads else 1)
    )


def test_heads_whose_gradients_are_views_of_one_tensor_are_each_corrected_once():
    x, a, b = (nn.Parameter(torch.ones(2, 2, dtype=torch.float64)) for _ in range(3))
    opt = TRACKED.wrap(STILL([x, a, b]))
    opt.backward([((a.view(-1) + b.view(-1)) * x.view(-1)).sum(), 100 * x[0].sum()])
    assert flat([a.grad, b.grad]).tolist() == pytest.approx([1] * 8)


@over([case for case in MODES if not case.features and not case.uses_old_gradients])
@pytest.mark.filterwarnings("ignore:Using backward")
def test_create_graph_gives_gradients_that_are_differentiable_at_fixed_weights(case):
    model, opt = case.start(optimizer=STILL)
    case.train(opt, model, 3)
    opt.zero_grad()
    record = case.backward(opt, model, batch(5), create_graph=True)
    parameters = [p for p in model.parameters() if p.grad is not None]
    found = torch.autograd.grad(sum(p.grad.square().sum() for p in parameters), parameters)

    losses, trunk = model(*batch(5))[1], list(model.trunk.parameters())
    weighted = sum(w * loss for w, loss in zip(record.weights, losses, strict=True))
    plain = sum(loss for loss, active in zip(losses, record.active, strict=True) if active)
    firsts = torch.autograd.grad(weighted, trunk, create_graph=True)
    of_heads = weighted if case.weighs_heads else plain
    firsts += torch.autograd.grad(of_heads, parameters[len(trunk) :], create_graph=True)
    expected = torch.autograd.grad(sum(g.square().sum() for g in firsts), parameters)
    torch.testing.assert_close(found, expected)


def test_create_graph_is_refused_by_name_where_it_cannot_work():
    zero = SUM._replace(build=partial(torch_moo.WeightedSum, weights=[1, 0, 1]))
    for case, earlier_calls in ((INCREMENTAL, 0), (FEATURES, 0), (zero, 0), (EXACT, 1)):
        model, opt = case.start()
        for _ in range(earlier_calls):
            case.backward(opt, model, batch(0))
        with pytest.raises(torch_moo.InputError, match="create_graph=True does not work"):
            case.backward(opt, model, batch(0), create_graph=True)


@over(CENTRAL)
def test_side_passes_leave_a_tensor_alone_that_retained_its_gradient_before_any_wrapper(case):
    model = Net()
    z, losses = model(*batch(0))
    z.retain_grad()
    rows = torch.stack([flat(torch.autograd.grad(x, z, retain_graph=True)) for x in losses])
    z.grad = None
    record = case.start(model)[1].backward(named(losses), features=z if case.features else None)
    torch.testing.assert_close(z.grad.flatten(), record.weights @ rows)


@over([*CENTRAL, AUTO])
def test_activations_that_retain_their_gradient_get_no_side_pass_in_float16(case):
    model, opt = case.start(Net(dtype=torch.float16), STILL)
    z, losses = model(*batch(0, dtype=torch.float16))
    rows = torch.stack([flat(torch.autograd.grad(x, z, retain_graph=True)) for x in losses])
    z.retain_grad()
    record = opt.backward(losses, features=z if case.features else None)
    error = z.grad.flatten() - record.weights @ rows.double()
    assert error.norm() < 0.02 * z.grad.double().norm()


class Reusing(torch.autograd.Function):
    """Returns its gradient in one buffer every time, as a CUDA graph does."""

    @staticmethod
    def forward(ctx, parameter, buffer):
        ctx.buffer = buffer
        return parameter.clone()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.buffer.copy_(gradient), None


@over(MODES)
def test_gradients_in_reused_buffers_survive_accumulation(case):
    def run(reuse):
        model, opt = case.start(optimizer=partial(torch.optim.SGD, lr=1e-3))
        buffers = {name: torch.empty_like(p) for name, p in model.named_parameters()}

        def forward(*data):
            values = dict(model.named_parameters())
            if reuse:
                values = {name: Reusing.apply(p, buffers[name]) for name, p in values.items()}
            return torch.func.functional_call(model, values, data)

        for step in range(5):
            opt.zero_grad()
            for call in range(3):
                case.backward(opt, forward, batch(step + 10 * call))
            opt.step()
        return flat(model.parameters())

    torch.testing.assert_close(run(True), run(False))
