"""Save a training between two steps, and resume it."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError, check_format
from torch_moo._storage import Stored
from torch_moo.front._run import Run
from torch_moo.front._tensors import copy_into, tensors_of, to_array
from torch_moo.front.methods.adapters._measuring import read
from torch_moo.front.methods.adapters._training import Training
from torch_moo.problems import random_state_kept

_FORMAT = 1


class ResumableTraining(Training, Run):
    """A training with checkpoints. Every rank reads the file, and only the first writes it."""

    kind, tolerance = "checkpoint of adapters", 1e-3

    def describe(self) -> dict[str, Any]:
        """Returns what two ranks, or a run and its checkpoint, must have in common."""
        options, defaults = self.options, self.learner.optimizer.defaults
        settings = {k: v for k, v in defaults.items() if isinstance(v, float | tuple) and k != "lr"}
        return {
            "seed": options.seed,
            "number of steps": options.steps,
            "lr": float(defaults.get("lr") or 0),
            "rank of the adapters": options.rank,
            "optimizer": f"{type(self.learner.optimizer).__name__} {settings}",
            "objectives": list(self.job.names),
            "module": {name: list(t.shape) for name, t in tensors_of(self.learner.model).items()},
            "frozen parameters": self.learner.frozen,
            "adapt": None if options.adapt == "all" else options.adapt,
            "number of processes": self.ranks.size,
        }

    def _save(self, path: Path) -> None:
        if self.ranks.rank == 0:
            super()._save(path)

    def resume(self, path: Path) -> None:
        """If any rank fails, all of them raise, so that none is left waiting."""
        ranks, exists = self.ranks, path.exists()
        self._lengths = ranks.gather([source.length(ranks.size) for source in self.job.sources])
        self._probe = None if ranks.rank else self._repeatable_batches()
        if len(set(ranks.gather(exists))) > 1:
            raise InputError(f"Only some ranks can see {path}. Put it on a shared disk.")
        try:
            if exists or not ranks.rank:  # Another rank could find the file that the first makes.
                super().resume(path)
        except (InputError, OSError) as error:
            ranks.gather(str(error))
            raise
        if failure := next(filter(None, ranks.gather(None)), None):
            raise InputError(failure)

    def _settings(self) -> dict[str, Any]:
        return self.describe() | {"numbers of minibatches": self._lengths}

    def _state(self) -> Stored:
        tensors = self._tensors() | self.weighting.state_dict()
        arrays = {name: to_array(tensor) for name, tensor in tensors.items()}
        return arrays, {
            "adapters format": _FORMAT,
            "step": self.step,
            "optimizer": _packed(self.learner.optimizer.state_dict(), arrays),
            "positions": self.positions,
        }

    def _restore(self, arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
        check_format(header.get("adapters format"), _FORMAT, "The checkpoint")
        copy_into(self._tensors(), arrays)
        self.learner.optimizer.load_state_dict(_unpacked(header["optimizer"], arrays))
        stored = {name: torch.from_numpy(arrays[name]) for name in self.weighting.state_dict()}
        self.weighting.load_state_dict(stored)
        self.step, self.positions = header["step"], header["positions"]
        for source, length in enumerate(self._lengths[self.ranks.rank] if self.ranks.rank else ()):
            # The file has the first rank's place, and another's loader may be longer or shorter.
            self.positions[source] = list(divmod(self.step, length) if length else (0, self.step))

    def _tensors(self) -> dict[str, Tensor]:
        network = {f"network.{name}": t for name, t in tensors_of(self.learner.model).items()}
        return network | {"adapters": self.learner.adapters.values}

    def _repeatable_batches(self) -> list[Any] | None:
        """Returns the first batches, unless a loader has randomness that we cannot seed."""
        tries = []
        for _ in range(2):
            with self.stream() as stream:
                tries.append(next(stream))
        first, second = map(self._losses_on, tries)
        return tries[0] if np.array_equal(first, second, equal_nan=True) else None

    def _fingerprint(self) -> np.ndarray:
        return np.empty(0) if self._probe is None else self._losses_on(self._probe)

    @torch.no_grad()
    def _losses_on(self, batches: list[Any]) -> np.ndarray:
        """Returns the losses of the present network, without its adapters."""
        model = copy.deepcopy(self.job.template)
        copy_into(tensors_of(model), tensors_of(self.learner.model))
        with random_state_kept(self.job.device):
            return read(self.job.losses(model, copy.deepcopy(batches)))[0]


def _packed(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """An optimizer's state as JSON, with its tensors moved to ``arrays``."""
    if isinstance(value, Tensor):
        arrays[name := f"optimizer.{len(arrays)}"] = to_array(value)
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": [[key, _packed(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return {kind: [_packed(item, arrays) for item in value]}
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(
        f"The optimizer's state holds a {type(value).__name__}, which only a pickle could store. "
        "Use another optimizer, or leave checkpoint out."
    )


def _unpacked(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "tensor":
        return torch.from_numpy(arrays.pop(content)).clone()
    if kind == "dict":
        return {key: _unpacked(item, arrays) for key, item in content}
    items = [_unpacked(item, arrays) for item in content]
    return tuple(items) if kind == "tuple" else items
