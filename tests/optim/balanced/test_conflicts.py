"""Where losses oppose each other, `Balanced` goes back to the user's coefficients."""

import copy
from functools import partial

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_moo
from tests.optim.balanced.test_rule import ratio, scripted

NOTE = "'penalty' kept 'fit' from falling, so their weights have gone"


def ridge(coefficient, optimizer, steps=300, combines=False, **options):
    """Returns the trained weights, the closed form of the user's own sum, and the wrapper."""
    draw = torch.Generator().manual_seed(0)
    x, truth = torch.randn(256, 20, generator=draw), torch.randn(20, generator=draw)
    y = x @ truth + torch.randn(256, generator=draw)
    w = (0.1 * torch.randn(20, generator=draw)).requires_grad_()
    opt = torch_moo.Balanced(optimizer([w]), **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for rows in torch.randint(256, (steps, 64), generator=draw):
        opt.zero_grad()
        losses = {"fit": (x[rows] @ w - y[rows]).square().mean(), "penalty": coefficient * w @ w}
        opt.combine(losses).backward() if combines else opt.backward(losses)
        opt.step()
        schedule.step()
    exact = torch.linalg.solve(x.T @ x / 256 + coefficient * torch.eye(20), x.T @ y / 256)
    return w.detach(), exact, opt


ADAM, SGD = partial(torch.optim.Adam, lr=0.1), partial(torch.optim.SGD, lr=0.05)


@pytest.mark.parametrize(
    ("coefficient", "optimizer", "options"),
    [
        (1e-5, ADAM, {}),
        (0.1, ADAM, {}),
        (1.0, ADAM, {}),
        (0.01, SGD, {}),
        (0.01, ADAM, {"mode": "exact"}),
        (0.01, ADAM, {"combines": True, "steps": 600}),
    ],
)
def test_ridge_regression_ends_at_the_closed_form_of_the_users_sum(coefficient, optimizer, options):
    w, exact, opt = ridge(coefficient, optimizer, **options)
    assert (w - exact).norm() < 0.1 * exact.norm()
    assert NOTE in str(opt.summary()) or 1 / 1.5 <= ratio(opt.last) <= 1.5


def test_a_priority_says_that_the_coefficients_mean_nothing():
    (small, _, opt), (large, _, _) = (ridge(c, ADAM, priority={"fit": 1}) for c in (2**-14, 2**-4))
    torch.testing.assert_close(small, large, rtol=1e-3, atol=1e-3)
    assert "coefficients" not in str(opt.summary())


def test_a_weight_penalty_with_its_coefficient_lets_a_network_learn():
    x, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)).double()
    opt = torch_moo.Balanced(torch.optim.Adam(model.parameters(), 5e-3))
    for rows in torch.randint(len(x), (200, 128)):
        opt.zero_grad()
        error = nn.functional.cross_entropy(model(x[rows] / 16), y[rows])
        opt.backward(
            {"fit": error, "penalty": 1e-5 * sum(p.square().sum() for p in model.parameters())}
        )
        opt.step()
    assert error < 0.2
    assert NOTE in str(opt.summary())


@pytest.mark.parametrize("combines", [False, True])
def test_a_policy_with_an_entropy_bonus_ends_at_the_closed_form_of_the_users_sum(combines):
    """REINFORCE on a bandit. The best policy is the softmax of the rewards over the coefficient."""
    torch.manual_seed(0)
    rewards, logits = torch.tensor([0.0, 0.1, 0.2, 0.3]), torch.zeros(4, requires_grad=True)
    opt = torch_moo.Balanced(torch.optim.Adam([logits], 0.05))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 300)
    for _ in range(300):
        policy = torch.distributions.Categorical(logits=logits)
        arms = policy.sample((256,))
        advantages = (returns := rewards[arms] + torch.randn(256)) - returns.mean()
        taken = policy.log_prob(arms)
        surrogate = -((taken - taken.detach()).exp() * advantages).mean()
        losses = {"policy": surrogate, "bonus": -0.1 * policy.entropy()}
        opt.zero_grad()
        opt.combine(losses).backward() if combines else opt.backward(losses)
        opt.step()
        schedule.step()
    torch.testing.assert_close(logits.softmax(0), (rewards / 0.1).softmax(0), atol=0.06, rtol=0)
    assert "'bonus' is signed and has not fallen" in str(opt.summary())


@pytest.mark.parametrize(
    ("value", "expected"),
    [(lambda step: -1.0, 1), (lambda step: -1 + step / 500, 1), (lambda step: -1 - step / 50, 100)],
    ids=["level", "rising", "falling"],
)
def test_a_signed_loss_is_turned_up_only_if_it_falls(value, expected):
    records = scripted(100, lambda step: pair(0, second=value(step)))
    assert ratio(records[-1]) == pytest.approx(expected)


def test_a_priority_balances_a_signed_loss_that_does_not_fall():
    records = scripted(20, lambda _: pair(0, second=-1.0), priority={0: 1})
    assert ratio(records[-1]) == pytest.approx(100)


def pair(cosine, first=1.0, second=1.0):
    """The second gradient is a hundredth of the first."""
    return [(first, [1, 0]), (second, [cosine / 100, (1 - cosine**2) ** 0.5 / 100])]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (lambda step: pair(-0.9), 1),
        (lambda step: pair(-0.05), 1),
        (lambda step: pair(0.5), 100),
        (lambda step: pair(0.9 if step % 3 else -0.9), 100),
        (lambda step: pair(-0.9 if step < 60 else 0.9), 100),
    ],
    ids=["opposed", "faintly but steadily", "aligned", "unsteady", "opposed for a while"],
)
def test_a_stalled_loss_gets_its_coefficient_back_only_while_it_is_opposed(script, expected):
    assert ratio(scripted(300, script)[-1]) == pytest.approx(expected)


def test_opposed_losses_that_both_keep_falling_stay_balanced():
    records = scripted(200, lambda step: pair(-0.9, 0.9**step, 0.9**step))
    assert min(map(ratio, records)) == pytest.approx(100)


def test_a_conflict_leaves_a_third_loss_balanced():
    losses = [(1.0, [1, 0, 0]), (1.0, [-0.01, 0, 0]), (1.0, [0, 0, 1e3])]
    first, second, third = scripted(100, lambda _: losses)[-1].weights.tolist()
    assert (second / first, third / first) == pytest.approx((1, 1e-3))


def test_a_run_that_is_resumed_while_a_weight_comes_down_goes_on_as_if_unbroken():
    def run(opt, steps):
        (x,) = opt.param_groups[0]["params"]
        for _ in range(steps):
            opt.zero_grad()
            opt.backward([1 + x[0], 1 - x[0] / 100])
            opt.step()
        return ratio(opt.last)

    def start():
        return torch_moo.Balanced(torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=0))

    opt, resumed = start(), start()
    assert 2 < run(opt, 25) < 50
    resumed.load_state_dict(copy.deepcopy(opt.state_dict()))
    assert run(resumed, 7) == run(opt, 7)
