"""Save and resume a run of any front method, in a file without pickles."""

import abc
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from torch_moo._errors import InputError
from torch_moo._storage import Stored, load_arrays, save_arrays


class Resumable(abc.ABC):
    """A run that gives the same result if it is saved between any two steps, and resumed."""

    kind: ClassVar[str]  # Of its files.
    tolerance: ClassVar[float]  # By which share a fingerprint may differ on another machine.

    @abc.abstractmethod
    def _settings(self) -> dict[str, Any]:
        """What a run and its checkpoint must have in common, under names for a message."""

    @abc.abstractmethod
    def _fingerprint(self) -> np.ndarray:
        """Losses that tell this run from one with other data, or no numbers if nothing does."""

    @abc.abstractmethod
    def _state(self) -> Stored:
        """All that has changed since the start."""

    @abc.abstractmethod
    def _restore(self, arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
        """Go back to a state."""

    def _save(self, path: Path) -> None:
        arrays, header = self._state()
        arrays["fingerprint"] = self._fingerprint()
        save_arrays(path, arrays, {"kind": self.kind, "run": self._settings(), **header})

    def resume(self, path: Path) -> None:
        """Go on from the file if it exists. Otherwise find out now if it cannot be written."""
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._save(path)
            return
        arrays, header = load_arrays(path, self.kind)
        changed = [name for name, now in self._settings().items() if header["run"].get(name) != now]
        if not changed:
            self._restore(arrays, header)
            then, now = arrays["fingerprint"], self._fingerprint()
            if then.size and now.size and not np.allclose(then, now, self.tolerance, 0, True):
                changed = ["data, losses or initial parameters"]
        if changed:
            raise InputError(
                f"{path} is from a run with different {', '.join(changed)}. "
                "Restore them to resume, or delete the file to start again."
            )
