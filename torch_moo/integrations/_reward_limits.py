"""A callback that bounds the KL and the rewards in TRL's online trainers. It imports no TRL."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from torch_moo._errors import InputError, check_format, listed, suggest
from torch_moo.weightings import Fixed, Step

_KEY, _FORMAT = "torch_moo.RewardLimits", 1
_RAMP_SHARE, _RAMP_STEPS = 0.7, 300


class RewardLimits:
    """A callback for TRL's ``GRPOTrainer`` that moves ``beta`` and ``reward_weights`` for you.

    After each step it reads the KL and the mean rewards that TRL has measured, and moves the weight
    of each bounded term as `WeightedSum` does for a limit. The configured ``beta`` and
    ``reward_weights`` are the first weights. The loss and the optimizer stay TRL's own.

    A floor that the first step misses is phased in: it rises evenly from that step's reward over
    70% of the run, or 300 steps if that is less. Otherwise its weight would crowd out the other
    rewards while the model is still learning to meet it.

    The logs get ``beta`` and ``rewards/NAME/weight``, and checkpoints keep the state.

    Args:
        trainer: The trainer to which you add this callback. It needs no mixin.
        max_kl: A limit on what TRL logs as ``kl``.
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
        rewards, first, limits = trainer.reward_func_names, {}, {}
        self._trainer, self._positions = trainer, {}
        for name, floor in (min_rewards or {}).items():
            if rewards.count(name) != 1:
                raise InputError(
                    f"min_rewards names {name!r}, but the reward functions are {listed(rewards)}."
                    f"{suggest(name, rewards)} Each needs a __name__ of its own."
                )
            position = self._positions[key := f"rewards/{name}/mean"] = rewards.index(name)
            first[key], limits[key] = trainer.reward_weights[position], -floor
        if max_kl is not None:
            if not (trainer.beta > 0 and max_kl > 0):
                raise InputError(
                    "max_kl and the config's beta must both be positive, since TRL measures no KL "
                    "if beta is 0. It is only the first weight: try beta=0.1."
                )
            first["kl"], limits["kl"] = trainer.beta, max_kl
        if not limits:
            raise InputError("RewardLimits has nothing to bound. Pass max_kl or min_rewards.")
        # The KL follows beta at once. A reward lags its weight, and oscillates at a higher gain.
        gains = dict.fromkeys(limits, 1.0) | {"kl": 2.0}
        self._keys, self._weighting = tuple(limits), Fixed(first, limits, gains)

    def on_train_begin(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        """Resumes from the checkpoint's state, if it has ours."""
        stored = state.stateful_callbacks.setdefault(_KEY, {"format": _FORMAT, "shortfalls": {}})
        check_format(stored.get("format"), _FORMAT, "This checkpoint's RewardLimits")
        self._weighting.load_state_dict({"multipliers": stored.get("multipliers", {})})

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        """Sets the weights."""
        trainer, metrics = self._trainer, self._trainer._metrics["train"]
        self._earlier = {key: len(metrics.get(key, ())) for key in self._keys}
        weights = self._weighting.weights(self._keys, [True] * len(self._keys), None)
        for key, weight in zip(self._keys, weights, strict=True):
            if key == "kl":
                trainer.beta = weight
            else:
                trainer.reward_weights[self._positions[key]] = weight
            metrics["beta" if key == "kl" else key.removesuffix("mean") + "weight"].append(weight)

    def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        """Reads the step's means over all ranks. A step that reuses rollouts has no new rewards."""
        # `on_log` would bring them only once in ``logging_steps``.
        metrics, stored = self._trainer._metrics["train"], state.stateful_callbacks[_KEY]
        ramp = max(1 - (state.global_step - 1) / min(_RAMP_SHARE * state.max_steps, _RAMP_STEPS), 0)
        losses = dict.fromkeys(self._keys, math.nan)
        for key, earlier in self._earlier.items():
            mean = torch.tensor(metrics.get(key, [])[earlier:]).nanmean().item()
            if math.isfinite(mean) and key == "kl":
                losses[key] = mean
            elif math.isfinite(mean):
                shortfall = max(-self._weighting.limits[key] - mean, 0)
                losses[key] = -mean - ramp * stored["shortfalls"].setdefault(key, shortfall)
        self._weighting.observe(Step(self._keys, list(losses.values()), ()))
        stored["multipliers"] = self._weighting.state_dict()["multipliers"]

    def __getattr__(self, event: str) -> Any:
        """Ignores the other events, as a ``TrainerCallback`` does."""
        if not event.startswith("on_"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {event!r}")
        return lambda *_, **__: None
