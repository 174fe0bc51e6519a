"""An actor and a critic on one trunk, which learn to balance a pole on a cart."""

from collections.abc import Callable
from itertools import count

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.training.jobs._job import Job, mlp

_DISCOUNT = 0.98
_BOUNDS = np.array([2.4, 2.0, 0.21, 2.0])  # of place and angle; typical sizes of their speeds


class _Carts:
    """The cart and pole of Barto, Sutton and Anderson, many at once. A fallen one starts again."""

    def __init__(self, carts: int) -> None:
        self._random = np.random.default_rng(int(torch.randint(2**31, ())))
        self._state = self._random.uniform(-0.05, 0.05, (carts, 4))

    def observe(self) -> Tensor:
        return torch.tensor(self._state / _BOUNDS, dtype=torch.float32)

    def push(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Return the reward, which is 1 when upright in the middle, and whether it still stands."""
        _, speed, angle, spin = self._state.T
        sin, cos = np.sin(angle), np.cos(angle)
        drive = (20.0 * right.cpu().numpy() - 10 + 0.05 * spin**2 * sin) / 1.1
        turning = (9.8 * sin - cos * drive) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        self._state += 0.02 * np.stack(
            [speed, drive - 0.05 * turning * cos / 1.1, spin, turning], 1
        )
        offsets = (self._state / _BOUNDS)[:, ::2] ** 2
        stands = offsets.max(1) < 1
        self._state[~stands] = self._random.uniform(-0.05, 0.05, ((~stands).sum(), 4))
        reward = stands * (1 - offsets.mean(1))
        return torch.tensor(reward, dtype=torch.float32), torch.tensor(stands)


def actor_critic() -> Job:
    """Advantage actor-critic. Judged by the reward that is missed in 300 moves, up to a fall."""
    return _job(lambda policy, value, bonus: {"actor": policy + bonus, "critic": value})


def entropy_bonus() -> Job:
    """The same as three losses, with the coefficients of Mnih and others' A3C."""
    return _job(lambda policy, value, bonus: {"policy": policy, "value": value / 2, "bonus": bonus})


def clipped_policy() -> Job:
    """Schulman and others' PPO, with four steps on each rollout and a small value coefficient."""
    return _job(
        lambda policy, value, bonus: {"policy": policy, "value": value / 500, "bonus": bonus}, 4
    )


def _job(terms: Callable[..., dict[str, Tensor]], epochs: int = 1) -> Job:
    shared = mlp(4, 64, 64, activation=nn.Tanh).append(nn.Tanh())
    actor, critic, carts = nn.Linear(64, 2), nn.Linear(64, 1), _Carts(32)

    def act(seen):
        return (torch.rand(len(seen)) < actor(shared(seen)).softmax(1)[:, 1]).long()

    @torch.no_grad()
    def play():
        moves = []
        for _ in range(16):
            action = act(seen := carts.observe())
            moves.append((seen, action, *carts.push(action)))
        returns = [critic(shared(carts.observe()))[:, 0]]
        for _, _, reward, stands in reversed(moves):
            returns.insert(0, reward + _DISCOUNT * stands * returns[0])
        seen, actions, _, _ = map(torch.cat, zip(*moves, strict=True))
        taken = actor(shared(seen)).log_softmax(1).gather(1, actions[:, None])[:, 0]
        return seen, actions, torch.cat(returns[:-1]), taken

    rollouts = (each for _ in count() for each in [play()] * epochs)

    def losses(batch):
        seen, actions, returns, before = batch
        z = shared(seen)
        logs, values = actor(z).log_softmax(1), critic(z)[:, 0]
        advantages = returns - values.detach()
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        gains = (taken := logs.gather(1, actions[:, None])[:, 0]) * advantages
        if epochs > 1:
            ratio = (taken - before).exp()
            gains = torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
        entropy = -(logs.exp() * logs).sum(1).mean()
        return terms(-gains.mean(), functional.mse_loss(values, returns), -0.01 * entropy)

    def errors(_):
        trial, standing, earned = _Carts(256), torch.ones(256), 0.0
        for _ in range(300):
            reward, stands = trial.push(act(trial.observe()))
            standing *= stands
            earned += float((standing * reward).mean())
        return [1 - earned / 300]

    return Job(nn.ModuleList([shared, actor, critic]), rollouts.__next__, losses, errors, steps=400)
