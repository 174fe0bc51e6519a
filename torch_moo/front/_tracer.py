"""Drive a front method to its end, with a progress bar and checkpoints."""

import dataclasses
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_moo._errors import InputError
from torch_moo._storage import Stored
from torch_moo.front._front import Front
from torch_moo.front._run import Run
from torch_moo.front._tensors import tensors_under
from torch_moo.front.methods import METHODS
from torch_moo.front.population import Evaluator, Options
from torch_moo.problems import Problem, layout_of


class Tracer(Run):
    """One run of one method on one problem."""

    kind, tolerance = "checkpoint", 1e-5

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem = problem
        self.options = options
        self.evaluator = Evaluator(problem, options.seed, options.memory_mb)
        self.method = METHODS[options.method](self.evaluator, options)
        self.step = 0

    @property
    def finished(self) -> bool:
        return self.method.finished(self.step)

    def advance(self) -> None:
        self.method.advance(self.step)
        self.step += 1

    def run(self, progress: bool | None = None, checkpoint: Path | None = None) -> None:
        self.follow(self.options.method, self.method.steps, progress, checkpoint)

    def _steps(self) -> Generator[str, None, None]:
        while not self.finished:
            self.advance()
            yield f"{len(self.method.archive)} points"

    def front(self) -> Front:
        archive, template = self.method.archive, self.problem._template
        if not len(archive):
            raise InputError(
                "No point had finite values for all objectives. Check the losses and the data for "
                "NaN, or lower lr."
            )
        archive.thin(self.options.max_points)
        layout = None if template is None else layout_of(template)
        metrics = self.problem.evaluate_metrics(archive.points)
        return Front(
            self.problem.names, archive.values, archive.points, layout, template, metrics=metrics
        )

    def _fingerprint(self) -> np.ndarray:
        """Returns the objectives at a fixed point."""
        fixed = Evaluator(self.problem, 0, self.options.memory_mb).scatter(1)
        return self.evaluator.values(fixed).numpy()

    def _settings(self) -> dict[str, Any]:
        problem = self.problem
        return dataclasses.asdict(self.options) | {
            "objectives": list(problem.names),
            "number of variables": problem.size,
            "noise": problem._noise,
            "number of minibatches": problem._batches,
        }

    def _state(self) -> Stored:
        tensors = {f"state.{name}": tensor for name, tensor in self.method.state.items()} | {
            "points": self.method.archive.points,
            "values": self.method.archive.values,
            "generator": self.evaluator.generator.get_state(),
            "turn": torch.tensor(self.evaluator.generator.turn, device="cpu"),
        }
        return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}, {"step": self.step}

    def _restore(self, arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
        # Copied, so that memory is aligned as in a run that was never stopped, and sums agree.
        tensors = {name: torch.from_numpy(array).clone() for name, array in arrays.items()}
        device = self.evaluator.low.device
        self.step = header["step"]
        self.evaluator.generator.set_state(tensors["generator"])
        self.evaluator.generator.turn = int(tensors["turn"])
        self.method.archive.points = tensors["points"].to(device)
        self.method.archive.values = tensors["values"]
        state = tensors_under("state.", arrays)
        # Older checkpoints hold the final values too, in float64, which a device may lack.
        state.pop("values", None)
        self.method.state = {name: tensor.to(device, copy=True) for name, tensor in state.items()}
