"""Train one network and its adapters, at another preference on each step."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from torch_moo.front._tensors import tensors_of
from torch_moo.front.methods.adapters._calibration import no_statistics
from torch_moo.front.methods.adapters._learner import Learner
from torch_moo.front.methods.adapters._network import AdaptedNetwork
from torch_moo.front.methods.adapters._options import AdapterOptions
from torch_moo.front.methods.adapters._preferences import drawn_preference
from torch_moo.front.methods.adapters._preferred import Preferred
from torch_moo.front.methods.adapters._ranks import Ranks
from torch_moo.front.methods.adapters._units import first_units
from torch_moo.problems import Job
from torch_moo.weightings import Step

_TRIAL_SHARE = 0.08
_TRIAL_STEPS = (8, 100)
_CALIBRATION_BATCHES = (8, 50)


class Training:
    """The training loop, whose whole state is ``learner``, ``weighting``, ``positions``, ``step``.

    So a checkpoint taken between any two steps resumes to the same result.
    """

    def __init__(self, job: Job, options: AdapterOptions, ranks: Ranks) -> None:
        self.job, self.options, self.ranks = job, options, ranks
        self._objectives = len(job.names)
        self.learner = Learner(job, options, ranks)
        # A user's optimizer may be SGD, whose rate is meant for gradients of the losses' own size.
        self._keeps_size = callable(options.optimizer)
        self.weighting = Preferred(self._objectives, self._keeps_size)
        self.positions = [[0, 0] for _ in job.sources]
        self.step = 0

    def stream(self, positions: list[list[int]] | None = None) -> Any:
        """Returns a context that yields this rank's training batches."""
        key = (self.options.seed, "training")
        return self.job.stream(key, self.ranks.rank, self.ranks.size, positions)

    def _steps(self) -> Generator[str, None, None]:
        """Takes the remaining steps, and pauses after each."""
        if self.step == 0:
            trials = np.array([self._trial(objective) for objective in range(self._objectives)])
            self.weighting.begin(*first_units(trials))
            self.learner.restart()
        with self.stream(self.positions) as stream:
            while self.step < self.options.steps:
                self._advance(next(stream))
                self.step += 1
                yield ""

    def _trial(self, objective: int) -> list[np.ndarray]:
        """Returns all losses along a warm-up run on one objective, whose updates are discarded."""
        end = np.eye(self._objectives)[objective]
        steps = math.ceil(_TRIAL_SHARE * self.options.steps / self._objectives)
        weights, seen = end * self._keeps_size, []
        self.learner.restart()
        with self.stream() as stream:
            for step in range(int(np.clip(steps, *_TRIAL_STEPS))):
                seen.append(self.learner.step(next(stream), end, weights, step))
                # Adam needs only a gradient that is large beside its ε.
                if not weights.any() and (size := np.nan_to_num(abs(seen[-1][objective]))):
                    weights = end / size
        return seen

    def _advance(self, batches: list[Any]) -> None:
        names, weighting = self.job.names, self.weighting
        weighting.preference = drawn_preference(self._objectives, self.options.seed, self.step)
        weights = weighting.weights(names, [True] * len(names), None)
        losses = self.learner.step(batches, weighting.preference, np.array(weights), self.step)
        weighting.observe(Step(names, losses.tolist(), weights))

    def network(self) -> AdaptedNetwork:
        """What has been trained, so far without the statistics of any preference."""
        model, adapters = self.learner.model, self.learner.adapters
        tensors = {name: tensor.detach() for name, tensor in tensors_of(model).items()}
        self.ranks.copy_from_first(tensors.values())
        batches = int(np.clip(self.options.steps // 80, *_CALIBRATION_BATCHES))
        return AdaptedNetwork(
            tensors,
            adapters.moved_to(adapters.values),
            no_statistics(model, self._objectives),
            calibration=(batches, self.options.seed),
        )
