"""Proximal policy optimization, with the actor and the critic on one trunk."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.goals.jobs._job import Job, Rows, once
from benchmarks.training.jobs import mlp

_MOVES, _DISCOUNT, _TRACE = 24, 0.95, 0.9
_REWARD_SCALE = 0.1  # brings the critic's targets near 1


def ppo() -> Job:
    """Steer a puck to the middle of a whirlpool. Judged by an episode's cost without exploration.

    A held-out row is a start and the noise of its actions. The goal plays those episodes: its
    value is their mean cost, and its gradient is the policy gradient on them.
    """
    agent = _Agent()
    batches = _batches(agent)

    def losses():
        states, actions, old_logs, advantages, returns = next(batches)
        means, values = agent(states)
        ratios = (agent.log_density(means, actions) - old_logs).exp()
        gains = torch.minimum(ratios * advantages, ratios.clamp(0.8, 1.2) * advantages)
        return {
            "policy": -gains.mean(),
            "value": functional.mse_loss(values, returns),
            "entropy": -agent.log_spread.sum(),
        }

    def judge(starts, noise):
        (states, actions, _, advantages, _), cost = _play(agent, starts, noise)
        surrogate = -(agent.log_density(agent(states)[0], actions) * advantages).mean()
        return cost + surrogate - surrogate.detach()

    def figure(starts, noise):
        return _play(agent, starts, torch.zeros_like(noise))[1]

    return Job(agent, losses, judge, *_held_out(), 1000, 2e-3, figure, goal_batch=32)


class _Agent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.trunk = mlp(4, 32, 32, activation=nn.Tanh).append(nn.Tanh())
        # Means beyond the range of the thrust would leave nothing to explore.
        self.actor, self.critic = nn.Sequential(nn.Linear(32, 2), nn.Tanh()), nn.Linear(32, 1)
        self.log_spread = nn.Parameter(torch.full((2,), -0.5))

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        features = self.trunk(states)
        return self.actor(features), self.critic(features)[..., 0]

    def log_density(self, means: Tensor, actions: Tensor) -> Tensor:
        """Of a Gaussian, less a constant."""
        scores = (actions - means) / self.log_spread.exp()
        return -(scores.square() / 2 + self.log_spread).sum(-1)


def _episodes(count: int) -> Rows:
    """A puck starts at rest. Its state is its place and then its velocity."""
    starts = functional.pad(2 * torch.rand(count, 2) - 1, (0, 2))
    return Rows(starts, torch.randn(count, _MOVES, 2))


@once
def _held_out() -> list[Rows]:
    return _episodes(1300).split([300, 1000])


def _move(states: Tensor, actions: Tensor) -> Tensor:
    place, velocity = states.chunk(2, 1)
    current = torch.stack([-place[:, 1], place[:, 0]], 1).tanh()
    velocity = 0.85 * velocity + 0.4 * actions.clamp(-1, 1) + 0.15 * current
    return torch.cat([place + 0.2 * velocity, velocity], 1)


@torch.no_grad()
def _play(agent: _Agent, starts: Tensor, noise: Tensor) -> tuple[Rows, Tensor]:
    """A row for every move of these episodes, and an episode's mean cost."""
    path, actions = [starts], []
    for jitter in (agent.log_spread.exp() * noise).unbind(1):
        actions.append(agent.actor(agent.trunk(path[-1])) + jitter)
        path.append(_move(path[-1], actions[-1]))
    states, taken = torch.stack(path), torch.stack(actions)
    means, values = agent(states)
    costs = states[1:, :, :2].norm(dim=2)
    advantages = -_REWARD_SCALE * costs + _DISCOUNT * values[1:] - values[:-1]
    for move in reversed(range(_MOVES - 1)):
        advantages[move] += _DISCOUNT * _TRACE * advantages[move + 1]
    standard = (advantages - advantages.mean()) / advantages.std()
    logs = agent.log_density(means[:-1], taken)
    columns = states[:-1], taken, logs, standard, advantages + values[:-1]
    return Rows(*(column.flatten(0, 1) for column in columns)), costs.sum(0).mean()


def _batches(agent: _Agent) -> Iterator[Rows]:
    """128 new episodes for every twenty steps."""
    while True:
        moves, _ = _play(agent, *_episodes(128))
        for _ in range(20):
            yield moves.draw(256)
