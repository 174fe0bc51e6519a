"""A limit that is judged on a true figure, while a surrogate supplies the gradient."""

import pytest
import torch

import torch_moo
from torch_moo import fairness

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_it_has_the_value_of_one_and_the_gradient_of_the_other(dtype):
    x = torch.tensor([300.0], dtype=dtype, requires_grad=True)
    other = torch.tensor(0.123, requires_grad=True)
    loss = torch_moo.proxy(2 * x, value=other)
    loss.backward()
    assert (loss.item(), x.grad.item(), other.grad) == (other.item(), 2, None)
    assert torch_moo.proxy(None, value=0.5) is None
    with pytest.raises(torch_moo.InputError, match=r"shape.*\(3,\).*mean"):
        torch_moo.proxy(x, value=torch.ones(3))


def trained(wrapper, limit, bounded):
    """Logistic regression, on rows whose label is far likelier in one group."""
    torch.manual_seed(0)
    group = torch.arange(2000) % 2
    x = torch.stack([torch.randn(2000) + group, torch.randn(2000) + 2 * group], 1)
    y = (x[:, 0] + torch.randn(2000) > 0.5).float()
    model = torch.nn.Linear(2, 1)
    opt = wrapper(torch.optim.Adam(model.parameters(), 0.03), limits={"bounded": limit})
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 400)
    for _ in range(400):
        logits = model(x)[:, 0]
        fit = torch.nn.functional.binary_cross_entropy_with_logits(logits, y)
        opt.zero_grad()
        opt.backward({"fit": fit, "bounded": bounded(logits, y, group)})
        opt.step()
        schedule.step()
    decisions = (model(x)[:, 0] > 0).float()
    assert (decisions == y).float().mean() > 0.65
    return decisions, y, group


@pytest.mark.parametrize("wrapper", [torch_moo.Balanced, torch_moo.WeightedSum])
def test_it_bounds_the_gap_between_real_decisions(wrapper):
    def bounded(logits, y, group):
        gap = fairness.gap(None, logits > 0, sensitive_features=group)
        return torch_moo.proxy(fairness.demographic_parity(logits, group), value=gap)

    decisions, _, group = trained(wrapper, 0.1, bounded)
    gap = decisions[group == 1].mean() - decisions[group == 0].mean()
    assert gap.item() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("wrapper", [torch_moo.Balanced, torch_moo.WeightedSum])
def test_a_negated_value_and_limit_make_a_floor(wrapper):
    def bounded(logits, y, group):
        positives = logits[y == 1]
        return torch_moo.proxy((-positives).sigmoid().mean(), value=-(positives > 0).float().mean())

    decisions, y, _ = trained(wrapper, -0.9, bounded)
    assert decisions[y == 1].mean().item() == pytest.approx(0.9, abs=0.015)
