"""The weights of `Balanced` with no options, and when it measures."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_moo
from tests.optim.cases import AUTO, BALANCED, Net, batch, flat, gradient, grads, over

pytestmark = pytest.mark.filterwarnings("ignore")
STILL = partial(torch.optim.SGD, lr=0)


def scripted(steps, script, optimizer=STILL, **options):
    """The records of a run in which ``script(step)`` gives each loss's value and gradient."""
    x = torch.zeros(len(script(0)[0][1]), dtype=torch.float64, requires_grad=True)
    opt, records = torch_moo.Balanced(optimizer([x]), shared="all", **options), []
    for step in range(steps):
        opt.zero_grad()
        zero = x - x.detach()
        records.append(opt.backward([v + zero @ x.new_tensor(g) for v, g in script(step)]))
        opt.step()
    return records


def ratio(record):
    return float(record.weights[1] / record.weights[0])


def measured(records):
    return sum(record.grad_norms is not None for record in records)


@over(BALANCED)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.lists(st.integers(-6, 6), min_size=3, max_size=3))
def test_the_units_of_the_losses_change_nothing_under_adam(case, powers):
    def trunk(factors):
        model, opt = case.start(optimizer=partial(torch.optim.Adam, lr=1e-2, eps=1e-30))
        case.train(opt, model, 25, lambda losses: list(torch.stack(losses) * factors))
        return flat(model.trunk.parameters())

    rescaled = trunk(10.0 ** torch.tensor(powers, dtype=torch.float64))
    torch.testing.assert_close(rescaled, trunk(1), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("mode", ["auto", "exact", "tracked"])
def test_losses_of_one_size_are_simply_added(mode):
    def script(step):
        return [(0.9**step, [0.95**step, 0]), (0.9**step, [0, 0.95**step])]

    assert scripted(30, script, mode=mode)[-1].weights.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("optimizer", "grows"),
    [
        (STILL, False),
        (partial(torch.optim.Adam, lr=0), True),
        (partial(torch.optim.AdamW, lr=0, weight_decay=0.1), True),
        (partial(torch.optim.Adam, lr=0, weight_decay=0.1), False),
        (partial(torch.optim.Adamax, lr=0, weight_decay=0.1), False),
    ],
    ids=["sgd", "adam", "adamw", "adam with l2", "adamax with l2"],
)
def test_the_gradient_keeps_its_length_only_if_the_optimizer_undoes_a_factor(optimizer, grows):
    def script(step):
        size = 0.9 ** min(step, 30)
        return [(size**2, [size, 0]), (size**2, [0, size])]

    weights = scripted(200, script, optimizer)[-1].weights.tolist()
    assert weights == pytest.approx([0.9**-30 if grows else 1] * 2, rel=0.01)


@pytest.mark.parametrize("factor", [6, 30, 1e4])
@pytest.mark.parametrize("length", [1, 2, 3])
def test_rare_bad_batches_do_not_starve_a_loss(factor, length):
    noise = np.exp(0.15 * np.random.default_rng(0).normal(size=(700, 2)))

    def script(step):
        first, second = noise[step] * [1, factor if step % 20 >= 20 - length else 1]
        return [(first, [first**0.5, 0]), (second, [0, second**0.5])]

    ratios = [ratio(record) for record in scripted(700, script)]
    early, late = np.median(ratios[100:300]), np.median(ratios[500:])
    assert 0.5 < late / early < 2
    assert late > 0.1


@pytest.mark.parametrize("bad", [[0], [3], [0, 1, 2, 3, 4], range(100, 130)])
def test_bad_batches_are_forgotten(bad):
    def script(step):
        size = 1e3 if step in bad else 1.0
        return [(1.0, [1, 0]), (size**2, [0, size])]

    assert ratio(scripted(max(bad) + 60, script)[-1]) == pytest.approx(1, rel=0.1)


def test_a_loss_that_has_long_been_absent_no_longer_sets_the_length_of_the_step():
    x = torch.zeros(2, requires_grad=True)
    opt = torch_moo.Balanced(STILL([x]))
    for step in range(100):
        opt.zero_grad()
        opt.backward({"stays": 1 + x[0], "leaves": None if step else 1 + 1e4 * x[1]})
        opt.step()
    assert x.grad.tolist() == [1, 0]


def test_under_sgd_a_loss_that_starts_solved_does_not_shorten_the_step():
    records = scripted(50, lambda step: [(1.0, [1, 0]), (1e-8 * step, [0, 1e-4 * step**0.5])])
    assert records[-1].weights.tolist() == pytest.approx([1, 1])


def test_a_solved_loss_fades_but_one_whose_gradient_only_shrinks_does_not():
    def after(value):
        def script(step):
            done = min(max(step - 300, 0) / 50, 1)
            return [(1.0, [1, 0]), (value**done, [0, 0.1**done])]

        return ratio(scripted(400, script, mode="exact")[-1])

    assert after(1.0) == pytest.approx(10, rel=0.02)
    assert 1 <= after(0.01) < 3  # not quite 1, since its high is slowly forgotten


def lagging(cosine, fallen_to):
    """The second loss's weight over the first's, when only the second has fallen."""

    def script(step):
        value = fallen_to ** min(step / 100, 1) if fallen_to > 0 else -1.0 if step else 1.0
        return [(1.0, [1, 0]), (value, [cosine, (1 - cosine**2) ** 0.5])]

    return ratio(scripted(400, script, priority={0: 1})[-1])


def test_where_the_gradients_cancel_the_loss_that_lags_gains_weight():
    assert lagging(0.9, 0.1) == lagging(0.0, 0.1) > 0.9
    assert lagging(-0.9, 0.1) < lagging(-0.4, 0.1) < 0.8
    assert lagging(-0.9, 1.0) == pytest.approx(1)


def test_a_loss_that_has_been_negative_gets_no_boost():
    assert lagging(-0.9, -1.0) == pytest.approx(1)


def test_a_loss_that_crosses_zero_keeps_its_weight():
    records = scripted(200, lambda step: [(1.0, [1, 0]), (1 - step / 100, [0, 3])], mode="exact")
    assert [ratio(record) for record in records[105:]] == pytest.approx([1 / 3] * 95)
    assert min(map(ratio, records)) > 0.15


@pytest.mark.parametrize("mode", ["auto", "exact", "tracked"])
def test_a_lasting_jump_is_followed_and_one_wild_batch_is_not(mode):
    def run(steps):
        def script(step):
            size = 1e4 if step in steps else 1.0
            return [(1.0, [1, 0]), (size, [0, size])]

        return scripted(140, script, mode=mode)

    assert ratio(run(range(64, 140))[68]) == pytest.approx(1e-4, rel=0.2)
    assert ratio(run([64])[-1]) > 0.15


def test_tasks_that_take_turns_are_balanced_too():
    x = torch.zeros(2, requires_grad=True)
    opt, lengths = torch_moo.Balanced(STILL([x]), shared="all"), []
    for step in range(6):
        opt.zero_grad()
        opt.backward({"large": 100 * x[0] + 1} if step % 2 else {"small": x[1] + 1})
        lengths.append(float(x.grad.norm()))
        opt.step()
    assert lengths[2:] == pytest.approx([10] * 4)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(2, 7))
def test_exact_mode_raises_no_loss(seed, m):
    jacobians = (
        np.random.default_rng(seed).normal(size=(5, m, 4)) * np.geomspace(1, 1e3, m)[:, None]
    )
    records = scripted(5, lambda step: [(1.0, g) for g in jacobians[step]], mode="exact")
    for jacobian, record in zip(jacobians, records, strict=True):
        norms, weights = np.linalg.norm(jacobian, axis=1), record.weights.numpy()
        assert (jacobian @ (weights @ jacobian) / norms).min() > -1e-9 * weights @ norms


def test_a_step_without_measuring_gives_the_reported_combination():
    model, opt = AUTO.start()
    AUTO.train(opt, model, 13)
    opt.zero_grad()
    _, losses = model(*batch(13))
    shared = torch.stack([gradient(loss, model.trunk) for loss in losses])
    heads = [gradient(loss, head) for loss, head in zip(losses, model.heads, strict=True)]
    record = opt.backward(losses)
    assert record.grad_norms is None
    torch.testing.assert_close(grads(model.trunk), record.weights @ shared)
    torch.testing.assert_close(grads(model.heads), flat(map(torch.mul, record.weights, heads)))


def test_a_long_run_is_measured_seldom_even_under_strong_conflict():
    pair = [(1.0, [1, 0]), (1.0, [-0.9, 0.4])]
    assert 5 <= measured(scripted(500, lambda _: pair)[200:]) <= 12


def test_many_peers_are_measured_about_as_seldom_as_in_tracked_mode():
    peers = [(1.0, row) for row in np.eye(30)]
    counts = [measured(scripted(150, lambda _: peers, mode=mode)) for mode in ("auto", "tracked")]
    assert counts[0] <= counts[1] == 9


def test_one_loss_gets_its_plain_gradient_all_along():
    model, opt = AUTO.start(Net(m=1))
    assert AUTO.train(opt, model, 30) and opt.last.weights.tolist() == [1.0]


def task_ratio(script, steps=5):
    """The ratio of the weights of two tasks with heads. ``script`` gives their values and norms."""
    trunk, *heads = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (2, 1, 1))
    opt = torch_moo.Balanced(STILL([trunk, *heads]), shared=[trunk], mode="exact")
    for step in range(steps):
        opt.zero_grad()
        tasks = enumerate(script(step))
        opt.backward([value + norm * trunk[k] + heads[k][0] for k, (value, norm) in tasks])
        opt.step()
    return ratio(opt.last)


@pytest.mark.parametrize("norm", [25, 100, 400])
def test_tasks_are_weighted_by_their_values(norm):
    assert task_ratio(lambda _: [(1, 1), (100, norm)]) == pytest.approx(1 / 100)


def test_a_constant_in_a_task_costs_it_a_bounded_share():
    assert task_ratio(lambda _: [(1, 1), (1e6, 1)]) == pytest.approx(1 / 25)


def test_a_task_that_keeps_falling_is_weighted_between_a_root_and_a_logarithm():
    def script(step):
        value = 1 / (1 + step / 4)
        return [(1, 1), (value, value**0.5)]

    assert 101**0.5 < task_ratio(script, 401) < 101
