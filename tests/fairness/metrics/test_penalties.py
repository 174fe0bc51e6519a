import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_moo
from torch_moo import fairness

PENALTIES = {
    "demographic_parity": lambda z, y, g, **kw: fairness.demographic_parity(z, g, **kw),
    "equal_opportunity": fairness.equal_opportunity,
    "false_positive_parity": fairness.false_positive_parity,
    "equalized_odds": fairness.equalized_odds,
}
CLASSES = {
    "demographic_parity": [(0, 1)],
    "equal_opportunity": [(1,)],
    "false_positive_parity": [(0,)],
    "equalized_odds": [(0,), (1,)],
}


def batch(seed, groups, rows=48):
    logits = torch.randn(rows, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return logits, torch.arange(rows) % 2, torch.arange(rows) // 2 % groups


@given(st.sampled_from(list(PENALTIES)), st.integers(0, 100), st.integers(2, 5))
def test_a_penalty_is_the_mean_squared_difference_over_pairs(name, seed, count):
    logits, targets, groups = batch(seed, count)
    expected = 0
    for classes in CLASSES[name]:
        rows = torch.isin(targets, torch.tensor(classes))
        rates = [(logits[rows & (groups == g)] / 0.3).sigmoid().mean() for g in range(count)]
        pairs = list(itertools.combinations(rates, 2))
        expected += sum((a - b) ** 2 for a, b in pairs) / len(pairs)
    torch.testing.assert_close(PENALTIES[name](logits[:, None], targets, 7 * groups), expected)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_cold_penalty_of_several_classes_sums_those_of_each_against_the_rest(name):
    logits = torch.randn(90, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    targets, groups, cold = torch.arange(90) % 3, torch.arange(90) // 30, {"temperature": 1e-6}
    signs = 2.0 * (logits.argmax(1) == torch.arange(3)[:, None]) - 1
    each = [PENALTIES[name](signs[c], targets == c, groups, **cold) for c in range(3)]
    assert PENALTIES[name](logits, targets, groups, **cold).item() == pytest.approx(sum(each))
    assert torch.autograd.gradcheck(
        lambda z: PENALTIES[name](z, targets[::5], groups[::5]), logits[::5].requires_grad_()
    )


OF_NUMBERS = {
    "demographic_parity": lambda p, y, g, **kw: fairness.distribution_parity(p, g, **kw),
    "mean_parity": lambda p, y, g, **kw: fairness.mean_parity(p, g, **kw),
    "equal_error": fairness.equal_error,
}


@pytest.mark.parametrize("name", OF_NUMBERS)
def test_a_penalty_on_numbers_is_about_the_square_of_the_gap(name):
    noise, targets, groups = batch(0, 2, rows=4000)
    penalty, numbers = OF_NUMBERS[name], 100 + (noise + 0.5) * (1 + groups)
    hard = fairness.regression_gap(targets, numbers, sensitive_features=groups, criterion=name)
    assert penalty(numbers, targets, groups).sqrt().item() == pytest.approx(hard, rel=0.05)
    assert penalty(numbers, targets, 0 * groups) is None
    assert penalty(numbers, targets, groups, n_groups=3) is None
    assert penalty(numbers[:0], targets[:0], groups[:0]) is None
    assert torch.autograd.gradcheck(
        lambda p: penalty(p, targets[:12], groups[:12]), numbers[:12].requires_grad_()
    )
    flat = torch.zeros(8, requires_grad=True)
    assert torch.autograd.grad(penalty(flat, 0 * flat, groups[:8]), flat)[0].isfinite().all()


@pytest.mark.parametrize("classes", [0, 3])
def test_a_limit_on_a_penalty_bounds_the_gap_in_a_loop(classes):
    torch.manual_seed(0)
    groups = torch.arange(1000) % 2
    x = torch.randn(1000, 2) + groups[:, None] * torch.tensor([2.0, 0.0])
    y, model = x.sum(1, keepdim=True), torch.nn.Linear(2, classes or 1)
    error, penalty = torch.nn.functional.mse_loss, fairness.distribution_parity
    if classes:
        y = torch.bucketize(y[:, 0], torch.tensor([0.0, 2.0]))
        error, penalty = torch.nn.functional.cross_entropy, fairness.demographic_parity
    opt = torch_moo.Balanced(torch.optim.Adam(model.parameters(), 0.03), limits={"parity": 0.04})
    for _ in range(200):
        opt.zero_grad()
        opt.backward({"error": error(outputs := model(x), y), "parity": penalty(outputs, groups)})
        opt.step()
    measure, said = (
        (fairness.gap, outputs.argmax(1)) if classes else (fairness.regression_gap, outputs)
    )
    assert 0.08 < measure(None, said, sensitive_features=groups) < 0.26  # It is over 0.4 unlimited.


def test_a_cold_penalty_is_the_square_of_the_gap():
    logits, targets, groups = batch(0, 2)
    logits += groups
    penalty = fairness.demographic_parity(logits, groups, temperature=1e-6)
    hard = fairness.gap(targets, logits > 0, sensitive_features=groups)
    assert hard > 0 and penalty.item() == pytest.approx(hard**2)


@pytest.mark.parametrize("name", PENALTIES)
def test_gradients_match_finite_differences(name):
    logits, targets, groups = batch(1, 3, rows=12)
    assert torch.autograd.gradcheck(
        lambda z: PENALTIES[name](z, targets, groups), logits.requires_grad_()
    )


@pytest.mark.parametrize("name", PENALTIES)
def test_a_batch_that_lacks_a_group_makes_the_penalty_absent(name):
    logits, targets, groups = batch(0, 2)
    assert PENALTIES[name](logits, targets, groups * 0) is None
    assert PENALTIES[name](logits, targets, groups, n_groups=3) is None
    assert PENALTIES[name](logits[:0], targets[:0], groups[:0]) is None
    assert PENALTIES[name](logits, targets, groups, n_groups=2) > 0


def test_a_group_without_positives_makes_equal_opportunity_absent():
    logits, targets, groups = batch(0, 2)
    assert fairness.equal_opportunity(logits, targets * groups, groups) is None


def test_group_losses_are_cross_entropies():
    logits, targets, groups = batch(0, 2)
    *losses, absent = fairness.group_loss(logits, targets, groups, n_groups=3)
    each = torch.nn.BCEWithLogitsLoss(reduction="none")(logits, targets.double())
    torch.testing.assert_close(losses, [each[groups == g].mean() for g in range(2)])
    assert absent is None
    three = torch.stack([0 * logits, logits, logits - 1e3], 1)
    torch.testing.assert_close(fairness.group_loss(three, targets, groups, n_groups=2), losses)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z, y, g: (z[:, None].expand(-1, 2), y, g), "two outputs"),
        (lambda z, y, g: (z, 2 * y - 1, g), "0 or 1"),
        (lambda z, y, g: (z[:, None].expand(-1, 3), 3 * y, g), "from 0 to 2"),
        (lambda z, y, g: (z, y, z), "whole numbers"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        fairness.equalized_odds(*change(*batch(0, 2)))


def test_a_loop_with_the_penalty_narrows_the_gap_though_batches_lack_a_group():
    torch.manual_seed(0)
    groups = (torch.rand(1000) < 0.3).long()
    x = torch.randn(1000, 2) + groups[:, None] * torch.tensor([2.0, 0.0])
    y = (x.sum(1) > 0.5).float()
    gaps = []
    for weight in (0.0, 10.0):
        model = torch.nn.Linear(2, 1)
        opt = torch_moo.WeightedSum(torch.optim.Adam(model.parameters(), 0.05), [1.0, weight])
        for step in range(100):
            rows = torch.randint(1000, (256,)) if step % 5 else (groups == 0).nonzero()[:8, 0]
            logits = model(x[rows])[:, 0]
            loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, y[rows])
            opt.zero_grad()
            opt.backward([loss, fairness.demographic_parity(logits, groups[rows])])
            opt.step()
        gaps.append(fairness.gap(y, model(x) > 0, sensitive_features=groups))
    assert gaps[1] < gaps[0] / 3
