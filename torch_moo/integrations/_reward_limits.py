"""What is particular to TRL's trainers. Nothing here imports TRL."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from torch_moo._errors import InputError, check_format, listed, suggest
from torch_moo.weightings import Fixed, Step

_KEY, _FORMAT = "torch_moo.RewardLimits", 1


class RewardLimits:
    """A callback for TRL's ``GRPOTrainer`` that tunes ``beta`` and ``reward_weights`` in the run.

    After each step it reads the KL and the mean rewards that TRL has measured, and moves each
    bounded term's weight as `WeightedSum` does. The configured ``beta`` and ``reward_weights`` are
    the first weights. The loss, the optimizer and the number of passes stay TRL's own.

    The logs get ``weight/kl`` and ``weight/NAME``, and checkpoints keep the state.

    Args:
        trainer: The trainer to which you add this callback.
        max_kl: A limit on what TRL logs as ``kl``, in nats per token.
        min_rewards: By the name of a reward function, a floor on its mean. The other rewards keep
            their weights.
    """

    def __init__(
        self,
        trainer: Any,
        *,
        max_kl: float | None = None,
        min_rewards: Mapping[str, float] | None = None,
    ) -> None:
        self._trainer, floors = trainer, dict(min_rewards or {})
        names = trainer.reward_func_names
        first = dict(zip(names, trainer.reward_weights.tolist(), strict=True))
        limits = {name: -floor for name, floor in floors.items()}
        self._weighting = Fixed(
            {name: first[name] for name in floors} | {"kl": trainer.beta},
            limits | ({} if max_kl is None else {"kl": max_kl}),
        )
        self._names = tuple(self._weighting.limits)
        self._keys = ["kl" if name == "kl" else f"rewards/{name}/mean" for name in self._names]

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        trainer = self._trainer
        self._counts = [len(trainer._metrics["train"].get(key, ())) for key in self._keys]
        self._weights = self._weighting.weights(self._names, [True] * len(self._names), None)
        for name, weight in zip(self._names, self._weights, strict=True):
            if name == "kl":
                trainer.beta = weight
            else:
                trainer.reward_weights[trainer.reward_func_names.index(name)] = weight

    def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        metrics, losses = self._trainer._metrics["train"], []
        for key, count, name, weight in zip(self._keys, self._counts, self._names, self._weights):
            mean = torch.tensor(metrics.get(key, [])[count:]).nanmean().item()
            losses.append(mean if key == "kl" else -mean)
            metrics[f"weight/{name}"].append(weight)
        self._weighting.observe(Step(self._names, losses, self._weights))

    def __getattr__(self, event: str) -> Any:
        if not event.startswith("on_"):
            raise AttributeError(event)
        return lambda *_, **__: None
