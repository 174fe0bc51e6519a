"""Save a training between two steps, and resume it."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError, check_format
from torch_moo._storage import Stored
from torch_moo.front._checkpoint import Resumable
from torch_moo.front.methods.adapters._measuring import read
from torch_moo.front.methods.adapters._network import tensors_of, to_array
from torch_moo.front.methods.adapters._training import Training
from torch_moo.problems import as_tensor_like, random_state_kept, seeded

_FORMAT = 1


def describe(training: Training) -> dict[str, Any]:
    """What two ranks, or a run and its checkpoint, must have in common."""
    options, defaults = training.options, training.learner.optimizer.defaults
    settings = {k: v for k, v in defaults.items() if isinstance(v, float | tuple) and k != "lr"}
    return {
        "seed": options.seed,
        "number of steps": options.steps,
        "lr": float(defaults.get("lr") or 0),
        "rank of the adapters": options.rank,
        "optimizer": f"{type(training.learner.optimizer).__name__} {settings}",
        "objectives": list(training.job.names),
        "module": {name: list(t.shape) for name, t in tensors_of(training.learner.model).items()},
        "frozen parameters": training.learner.frozen,
        "adapt": None if options.adapt == "all" else options.adapt,
        "number of processes": training.ranks.size,
    }


class Checkpoint(Resumable):
    """Every rank reads the file, and only the first writes it."""

    kind, tolerance = "checkpoint of adapters", 1e-3

    def __init__(self, training: Training) -> None:
        self._training = training
        lengths = [source.length(training.ranks.size) for source in training.job.sources]
        self._lengths = training.ranks.gather(lengths)
        self._probe = self._repeatable_batches()

    def _save(self, path: Path) -> None:
        if self._training.ranks.rank == 0:
            super()._save(path)

    def resume(self, path: Path) -> None:
        """If any rank fails, all of them raise, so that none is left waiting."""
        ranks = self._training.ranks
        exists = path.exists()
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
        return describe(self._training) | {"numbers of minibatches": self._lengths}

    def _state(self) -> Stored:
        training = self._training
        tensors = self._tensors() | training.weighting.state_dict()
        arrays = {name: to_array(tensor) for name, tensor in tensors.items()}
        return arrays, {
            "adapters format": _FORMAT,
            "step": training.step,
            "optimizer": _packed(training.learner.optimizer.state_dict(), arrays),
            "positions": training.positions,
        }

    @torch.no_grad()
    def _restore(self, arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
        training = self._training
        check_format(header.get("adapters format"), _FORMAT, "The checkpoint")
        for name, tensor in self._tensors().items():
            tensor.copy_(as_tensor_like(arrays[name], tensor))
        training.learner.optimizer.load_state_dict(_unpacked(header["optimizer"], arrays))
        stored = {name: torch.from_numpy(arrays[name]) for name in training.weighting.state_dict()}
        training.weighting.load_state_dict(stored)
        training.step, training.positions = header["step"], header["positions"]
        rank = training.ranks.rank
        for source, length in enumerate(self._lengths[rank] if rank else ()):
            # The file has the first rank's place, and another's loader may be longer or shorter.
            place = divmod(training.step, length) if length else (0, training.step)
            training.positions[source] = list(place)

    def _tensors(self) -> dict[str, Tensor]:
        learner = self._training.learner
        network = {f"network.{name}": tensor for name, tensor in tensors_of(learner.model).items()}
        return network | {"adapters": learner.adapters.values}

    def _repeatable_batches(self) -> list[Any] | None:
        """The first batches, unless a loader has randomness that no seed of ours reaches."""
        if self._training.ranks.rank:
            return None
        tries = []
        for _ in range(2):
            with random_state_kept(self._training.job.device), self._training.stream() as stream:
                tries.append(next(stream))
        first, second = map(self._losses_on, tries)
        same = np.array_equal(first, second, equal_nan=True)
        return tries[0] if same else None

    def _fingerprint(self) -> np.ndarray:
        return np.empty(0) if self._probe is None else self._losses_on(self._probe)

    @torch.no_grad()
    def _losses_on(self, batches: list[Any]) -> np.ndarray:
        """Those of the present network, without its adapters."""
        job = self._training.job
        model = copy.deepcopy(job.template)
        trained = tensors_of(self._training.learner.model)
        for name, tensor in tensors_of(model).items():
            tensor.copy_(trained[name])
        with random_state_kept(job.device), seeded(0, job.device):
            return read(job.losses(model, copy.deepcopy(batches)))[0]


def _packed(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """An optimizer's state as JSON, with its tensors moved to ``arrays``."""
    if isinstance(value, Tensor):
        arrays[name := f"optimizer.{len(arrays)}"] = to_array(value)
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": [[key, _packed(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {
            "tuple" if isinstance(value, tuple) else "list": [_packed(v, arrays) for v in value]
        }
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
