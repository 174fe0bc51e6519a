"""The loop around any front method: a progress bar, and checkpoints that hold no pickles."""

import abc
import contextlib
import time
from collections.abc import Generator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from tqdm import tqdm

from torch_moo._errors import InputError
from torch_moo._storage import Stored, load_arrays, save_arrays

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
# A large state is slow to write, and may take this fraction of the time.
_WRITING_SHARE = 0.05


class Run(abc.ABC):
    """A run that gives the same result if it is saved between any two steps, and resumed."""

    kind: ClassVar[str]  # Of its files.
    tolerance: ClassVar[float]  # The relative error of a fingerprint on another machine.
    step: int

    @abc.abstractmethod
    def _steps(self) -> Generator[str, None, None]:
        """Takes the remaining steps, and yields a note for the bar after each."""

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

    def follow(self, name: str, total: int, progress: bool | None, checkpoint: Path | None) -> None:
        """Runs to the end, resuming from ``checkpoint`` and writing it every few seconds."""
        if checkpoint is not None:
            self.resume(checkpoint)
        due, unsaved = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS, False
        bar = tqdm(
            desc=name,
            total=total,
            initial=self.step,
            unit="step",
            leave=False,
            miniters=1,
            delay=0 if progress else _SECONDS_BEFORE_BAR,
            disable=None if progress is None else not progress,
        )
        with bar, contextlib.closing(self._steps()) as steps:
            for note in steps:
                bar.set_postfix_str(note, refresh=False)
                bar.update()
                now = time.monotonic()
                unsaved = now < due
                if checkpoint is not None and not unsaved:
                    self._save(checkpoint)
                    pause = (time.monotonic() - now) / _WRITING_SHARE
                    due = now + max(_SECONDS_BETWEEN_CHECKPOINTS, pause)
        if checkpoint is not None and unsaved:
            self._save(checkpoint)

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
