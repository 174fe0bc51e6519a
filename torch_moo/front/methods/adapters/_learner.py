"""A model in training mode, its adapters and their optimizer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.front._tensors import copy_into, tensors_of
from torch_moo.front.methods.adapters._adapters import Adapters, adaptable
from torch_moo.front.methods.adapters._joined_norm import JoinedNorm
from torch_moo.front.methods.adapters._measuring import read
from torch_moo.front.methods.adapters._options import AdapterOptions
from torch_moo.front.methods.adapters._ranks import Ranks
from torch_moo.front.methods.adapters._rates import pace_of_adapters, share_of_rate
from torch_moo.problems import Job

_LR = 1e-3
# The first gradients are much longer than later ones, and Adam's usual memory would keep the steps
# short for much of a brief training.
_BETAS = (0.9, 0.95)


class Learner:
    """Takes training steps. All ranks call each method, and act as one on the joined batch."""

    def __init__(self, job: Job, options: AdapterOptions, ranks: Ranks) -> None:
        self._job, self._options, self._ranks = job, options, ranks
        self.model = job.model_to_train(thawed=options.adapt == "all")
        self._parameters = dict(self.model.named_parameters())
        self._joined_norm = JoinedNorm(ranks, self.model)
        shapes = adaptable(self.model)
        like = self._parameters[next(iter(shapes))]
        self.frozen = [name for name, p in job.template.named_parameters() if not p.requires_grad]
        self.adapters = Adapters(shapes, len(job.names), options.rank, like)

        self._trained: list[Tensor] = [
            parameter for name, parameter in self._parameters.items() if name not in self.frozen
        ]
        self._trained.append(self.adapters.values.requires_grad_())
        self._exact = [
            name for name in shapes if name in self.frozen or self._parameters[name].itemsize < 4
        ]
        self._replicas = ranks.replicas(self._trained)
        self._new_optimizer()

    def restart(self) -> None:
        """Go back to the first rank's module, with new adapters and a new optimizer."""
        own = tensors_of(self.model)
        copy_into(own, tensors_of(self._job.template))
        self._ranks.copy_from_first(own.values())
        self.adapters.initialise(self._options.seed)
        self._new_optimizer()

    def _new_optimizer(self) -> None:
        make = self._options.optimizer
        if isinstance(make, str):
            fused = all(map(_suits_fused_adam, self._trained)) or None
            # Not among the defaults, which a checkpoint of any age has to match.
            group = {"params": self._trained, "betas": _BETAS}
            optimizer: Any = torch.optim.Adam([group], self._options.lr or _LR, fused=fused)
        else:
            optimizer = make(list(self._trained))
        groups = optimizer.param_groups if isinstance(optimizer, torch.optim.Optimizer) else []
        if {id(p) for group in groups for p in group["params"]} != set(map(id, self._trained)):
            raise InputError(
                "optimizer must return a torch optimizer of all the parameters that it is given, "
                "as in optimizer=lambda parameters: torch.optim.AdamW(parameters, lr=3e-4)."
            )
        self.optimizer, self._rates = optimizer, [group.get("lr") for group in groups]

    def step(
        self, batches: list[Any], preference: np.ndarray, weights: np.ndarray, step: int
    ) -> np.ndarray:
        """Take one step on a weighted sum of the losses at ``preference``, and return them."""
        losses = self._backward(batches, preference, weights)
        self.adapters.backward(self._parameters)
        self._replicas.average_grads()
        if weights.any():  # Otherwise ranks would step on zeros, where one process has no gradient.
            self._update(step)
        self.model.zero_grad()
        return losses

    def _update(self, step: int) -> None:
        steps, values = self._options.steps, self.adapters.values.detach()
        for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
            if rate is not None:
                group["lr"] = rate * share_of_rate(step, steps)
        pace = pace_of_adapters(step, steps, self._options.lr or _LR)
        before = values.clone() if pace < 1 else None
        self.optimizer.step()
        if before is not None:
            values.lerp_(before, 1 - pace)

    @torch.enable_grad()
    def _backward(
        self, batches: list[Any], preference: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        with self.adapters.merged(self._parameters, preference, self._exact):
            torch.clear_autocast_cache()
            losses = self._job.losses(self.model, batches)
            joined, own_share = self._join(losses, self._job.rows(batches))
            own = (weights * own_share * self._ranks.size).tolist()
            terms = [
                weight * loss
                for weight, loss in zip(own, losses, strict=True)
                if weight and loss is not None and loss.requires_grad
            ]
            if terms := terms + self._joined_norm.zero_terms():
                sum(terms[1:], terms[0]).backward()
            self._joined_norm.zero_terms()  # Drops those that activation checkpoints repeated.
        return joined

    def _join(self, losses: list[Tensor | None], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each loss averaged over the ranks by their rows, and this rank's share of those rows."""
        values, present = read(losses)
        rows = rows * present
        sums, all_rows = self._ranks.sum(np.array([values * rows, rows]))
        if not np.isfinite(sums).all():
            raise InputError(
                f"Objective {self._job.names[np.isfinite(sums).argmin()]!r} is not finite. Check "
                "the data for NaN, return None for a loss whose rows a batch lacks, or lower lr."
            )
        divisor = np.maximum(all_rows, 1)
        return np.where(all_rows > 0, sums / divisor, np.nan), rows / divisor


def _suits_fused_adam(parameter: Tensor) -> bool:
    plain = type(parameter.data) is Tensor and parameter.device.type in ("cpu", "cuda")
    return plain and parameter.is_floating_point() and parameter.is_contiguous()
