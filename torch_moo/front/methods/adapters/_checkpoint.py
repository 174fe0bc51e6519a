"""Save a training between two steps, and resume it. The file holds no pickles."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError, check_format
from torch_moo._storage import load_arrays, save_arrays
from torch_moo.front.methods.adapters._measuring import read
from torch_moo.front.methods.adapters._network import tensors_of, to_array
from torch_moo.front.methods.adapters._training import Training
from torch_moo.problems import as_tensor_like, random_state_kept, seeded

_KIND = "checkpoint of adapters"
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


class Checkpoint:
    """Every rank reads the file, and only the first writes it."""

    def __init__(self, training: Training, path: Path) -> None:
        self._training, self._path = training, path
        lengths = [source.length(training.ranks.size) for source in training.job.sources]
        self._run = describe(training) | {"numbers of minibatches": training.ranks.gather(lengths)}
        self._probe = self._repeatable_batches()

    def resume(self) -> None:
        """Go on from the file if it exists. Otherwise find out now if it cannot be written."""
        ranks = self._training.ranks
        exists = ranks.gather(self._path.exists())
        if any(exists) and not all(exists):
            raise InputError(f"Only some ranks can see {self._path}. Put it on a shared disk.")
        try:
            if all(exists):
                self._load()
            else:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self.save()
        except (InputError, OSError) as error:
            ranks.gather(str(error))
            raise
        ranks.refuse_together(None)

    def save(self) -> None:
        training = self._training
        if training.ranks.rank:
            return
        tensors = self._tensors() | training.weighting.state_dict()
        arrays = {name: to_array(tensor) for name, tensor in tensors.items()}
        arrays["fingerprint"] = self._fingerprint(self._probe)
        header = {
            "kind": _KIND,
            "adapters format": _FORMAT,
            "step": training.step,
            "run": self._run,
            "optimizer": _packed(training.learner.optimizer.state_dict(), arrays),
        }
        save_arrays(self._path, arrays, header | {"positions": training.positions})

    def _load(self) -> None:
        training = self._training
        arrays, header = load_arrays(self._path, _KIND)
        check_format(header.get("adapters format"), _FORMAT, str(self._path))
        self._refuse([name for name, now in self._run.items() if header["run"].get(name) != now])
        with torch.no_grad():
            for name, tensor in self._tensors().items():
                tensor.copy_(as_tensor_like(arrays[name], tensor))
        then, now = arrays["fingerprint"], self._fingerprint(self._probe)
        if then.size and now.size and not np.allclose(then, now, rtol=1e-3, atol=0, equal_nan=True):
            self._refuse(["data or losses"])
        training.learner.optimizer.load_state_dict(_unpacked(header["optimizer"], arrays))
        stored = {name: torch.from_numpy(arrays[name]) for name in training.weighting.state_dict()}
        training.weighting.load_state_dict(stored)
        training.step = header["step"]
        training.positions = header["positions"]
        own_lengths = self._run["numbers of minibatches"][training.ranks.rank]
        for source, length in enumerate(own_lengths if training.ranks.rank else ()):
            # The file has the first rank's place, and another's loader may be longer or shorter.
            place = divmod(training.step, length) if length else (0, training.step)
            training.positions[source] = list(place)

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise InputError(
                f"{self._path} is from a run with different {', '.join(changed)}. "
                "Restore them to resume, or delete the file to start again."
            )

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
        first, second = map(self._fingerprint, tries)
        same = np.array_equal(first, second, equal_nan=True)
        return tries[0] if same else None

    @torch.no_grad()
    def _fingerprint(self, batches: list[Any] | None) -> np.ndarray:
        """The present network's losses, which tell this run from one with other data or losses."""
        if batches is None:
            return np.empty(0)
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
