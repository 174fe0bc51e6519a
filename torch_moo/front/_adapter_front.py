"""A front that is one network and its adapters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo._storage import Stored
from torch_moo.front._front import Front
from torch_moo.front._options import check_options
from torch_moo.front._tensors import check_fits, tensors_of
from torch_moo.front.archive import nondominated, thin
from torch_moo.front.methods import adapters
from torch_moo.problems import Job, ModuleProblem, job_of

_MEASURING = "Evaluating needs the loss functions, which a saved front does not include."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdapterFront(Front):
    """What ``trace(problem, "adapters")`` returns: a model for every preference.

    A preference is one non-negative weight per objective, with a sum of 1. The front's rows are
    the evaluated preferences that no other dominates, but :meth:`module_for` takes any.
    ``parameters`` is the same as ``preferences``.

    Attributes:
        names: The names of the m objectives.
        values: The losses of each row's module, in evaluation mode, on the validation data or else
            on training data: float64, shape (points, m).
        metrics: Each entry of the losses that has no gradient, by name, on the same data: float64,
            shape (points,).

    Example:
        >>> from torch_moo.front import trace
        >>> def losses(model, x):
        ...     out = model(x)
        ...     return {"up": (out - x).square().mean(), "down": (out + x).square().mean()}
        >>> x = torch.linspace(-1, 1, 20)[:, None]
        >>> problem = ModuleProblem(nn.Linear(1, 1), losses, x)
        >>> front = trace(problem, "adapters", epochs=200, lr=0.02)
        >>> model = front.module_for({"up": 1, "down": 1})
        >>> type(model).__name__, abs(model.weight.item()) < 0.3
        ('Linear', True)
    """

    _network: adapters.AdaptedNetwork = dataclasses.field(kw_only=True)
    _job: Job | None = None

    @property
    def preferences(self) -> Tensor:
        """The preference of each row, with a sum of 1: float64, shape (points, m)."""
        return self.parameters

    def module_for(
        self,
        preference: Mapping[str, float] | Sequence[float] | Tensor,
        template: nn.Module | None = None,
    ) -> nn.Module:
        """Return a plain copy of your module, in evaluation mode, for any preference.

        The adapters are merged into its weights, and its BatchNorm layers hold the statistics of
        that preference.

        Args:
            preference: Weights, in order or by name. Only their ratios count, and a name that is
                left out gets 0.
            template: A module built like the trained one, needed after :meth:`load`. It supplies
                only the code, and is left unchanged.
        """
        shares = adapters.read_preference(preference, self.names)
        model = self._copy_of(template)
        self._network_for(shares[None]).setter(model)(shares)
        return model

    def _module_at(self, parameters: Tensor, template: nn.Module | None) -> nn.Module:
        return self.module_for(parameters, template)

    def evaluate(self, data: Any, preferences: Any = None) -> Tensor:
        """Return the losses on ``data``, such as a test set, neither filtered nor sorted.

        Args:
            data: In any form that :class:`~torch_moo.problems.ModuleProblem` takes. The losses are
                called once on all the rows of tensors. Over the batches of a ``DataLoader`` or a
                ``Dataset`` they are averaged, by rows.
            preferences: A list of preferences. By default, those of the front's rows.

        Returns:
            A float64 tensor on the CPU, of shape (preferences, m).
        """
        return torch.from_numpy(self._measured(data, preferences)[:, : len(self.names)])

    def evaluate_metrics(self, data: Any, preferences: Any = None) -> dict[str, Tensor]:
        """Return each metric on ``data`` by name, of shape (preferences,). See :meth:`evaluate`."""
        return _metrics_in(self._measured(data, preferences), self._needed_job(_MEASURING))

    def _measured(self, data: Any, preferences: Any) -> np.ndarray:
        given = self.preferences if preferences is None else preferences
        shares = np.array([adapters.read_preference(row, self.names) for row in given])
        shares = shares.reshape(-1, len(self.names))
        job = self._needed_job(_MEASURING).on(data)
        alone = adapters.Ranks(None, job.device)
        return adapters.measure(self._network_for(shares), job, shares, alone)

    def measure(self, data: Any, *, population: int | None = None) -> "AdapterFront":
        """Return the front re-evaluated on ``data``, such as a validation set, without training.

        Args:
            data: As for :meth:`evaluate`.
            population: How many evenly spread preferences to measure. Those that are dominated on
                ``data`` are left out. By default 21 for two objectives, and 28 for three.
        """
        check_options("adapters", population=population)
        shares = preferences_to_measure(len(self.names), population)
        front = dataclasses.replace(self, _network=self._network_for(shares))
        values = front._measured(data, shares)
        return measured_front(front._network, self._needed_job(_MEASURING), shares, values)

    def with_problem(self, problem: ModuleProblem) -> "AdapterFront":
        """Return a loaded front with its module, losses and data attached, so it can evaluate.

        Args:
            problem: Made as for the training. Its module's weights do not matter.
        """
        job = job_of(problem)
        check_fits(self._network.tensors, tensors_of(job.template))
        if job.names != self.names:
            raise InputError(
                f"The front's objectives are {', '.join(self.names)}, but the problem's are "
                f"{', '.join(job.names)}. Make the problem as it was for the training."
            )
        return dataclasses.replace(self, _template=job.template, _job=job)

    def _stored(self) -> Stored:
        arrays, header = self._network.stored()
        return arrays, {"adapters": header}

    def _needed_job(self, why: str) -> Job:
        if self._job is None:
            raise InputError(f"{why} Call front.with_problem(problem) first.")
        return self._job

    def _network_for(self, preferences: np.ndarray) -> adapters.AdaptedNetwork:
        unknown = self._network.statistics.unknown(preferences)
        if not len(unknown):
            return self._network
        job = self._needed_job(
            "With over three objectives, BatchNorm at a new preference needs the training data."
        )
        return adapters.calibrated(self._network, job, unknown, adapters.Ranks(None, job.device))


def preferences_to_measure(objectives: int, population: int | None) -> np.ndarray:
    """Returns evenly spread preferences. By default they are 1/20 apart, or 1/6 for three."""
    count = population or (21 if objectives == 2 else max(28, 3 * objectives))
    if count < objectives:
        raise InputError(
            f"population must be at least the number of objectives, {objectives}, but is {count}."
        )
    return adapters.spread_preferences(objectives, count)


def measured_front(
    network: adapters.AdaptedNetwork,
    job: Job,
    preferences: np.ndarray,
    measured: np.ndarray,
    most: int | None = None,
) -> AdapterFront:
    """Returns the non-dominated preferences. ``measured`` has their losses, then metrics."""
    values = measured[:, : len(job.names)]
    finite = np.flatnonzero(np.isfinite(values).all(1))
    if not len(finite):
        raise InputError(
            f"Objective {job.names[np.isfinite(values).sum(0).argmin()]!r} is absent or not finite "
            "on the data that the front was measured on. Check that data, or lower lr."
        )
    rows = finite[nondominated(values[finite])]
    if most and len(rows) > most:
        rows = rows[thin(values[rows], most)]
    best, shares = torch.from_numpy(values[rows]), torch.from_numpy(preferences[rows])
    metrics = _metrics_in(measured[rows], job)
    return AdapterFront(
        job.names, best, shares, None, job.template, job, metrics=metrics, _network=network
    )


def _metrics_in(measured: np.ndarray, job: Job) -> dict[str, Tensor]:
    columns = torch.from_numpy(measured).T[len(job.names) :]
    return dict(zip(job.metric_names, columns, strict=True))
