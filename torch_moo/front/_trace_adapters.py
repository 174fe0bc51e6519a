"""Drive ``method="adapters"``: train, calibrate BatchNorm, and measure."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import torch

from torch_moo._errors import InputError
from torch_moo.front._adapter_front import AdapterFront, measured_front, preferences_to_measure
from torch_moo.front._progress import follow
from torch_moo.front.methods import adapters
from torch_moo.problems import Job, Problem, job_of, random_state_kept

_SECONDS_BETWEEN_CHECKPOINTS = 5.0
_FEWEST_MEASURED_BATCHES = 16


def trace_adapters(
    problem: Problem,
    given: dict[str, Any],
    validation: Any,
    process_group: Any,
    progress: bool | None,
    checkpoint: Path | None,
) -> AdapterFront:
    """``given`` holds the checked options of :func:`trace`, without those that are ``None``."""
    job = job_of(problem)
    ranks = adapters.Ranks(process_group, job.device)
    ranks.check_same({"iterations": given.get("iterations"), "epochs": given.get("epochs")})
    steps = adapters.steps_for(
        job.for_training(), ranks, given.get("iterations"), given.get("epochs")
    )
    chosen = {name: x for name, x in given.items() if name in ("seed", "lr", "rank", "optimizer")}
    chosen["adapt"] = given.get("adapt") or adapters.default_adapt(job.template)
    preferences = preferences_to_measure(len(job.names), given.get("population"))
    ranks.check_same({"population": len(preferences), "validation": validation is None})
    held_out = None if validation is None else _tried(job.on(validation))

    network = _train(job, adapters.AdapterOptions(steps, **chosen), ranks, progress, checkpoint)
    grid = adapters.calibration_grid(len(job.names))
    network = adapters.calibrated(network, job, grid if len(grid) else preferences, ranks)
    if held_out is None:
        # Measuring then takes about a third of the training's time at most.
        limit = max(steps // len(preferences), _FEWEST_MEASURED_BATCHES)
        values = adapters.measure(network, job, preferences, ranks, limit)
    else:
        values = adapters.measure(network, held_out, preferences, ranks)
    return measured_front(network, job, preferences, values, given.get("max_points"))


def _train(
    job: Job,
    options: adapters.AdapterOptions,
    ranks: adapters.Ranks,
    progress: bool | None,
    checkpoint: Path | None,
) -> adapters.AdaptedNetwork:
    training = adapters.Training(job.for_training(), options, ranks)
    ranks.check_same(adapters.describe(training))
    save = None
    if checkpoint is not None:
        resumable = adapters.Checkpoint(training)
        resumable.resume(checkpoint)
        save = functools.partial(resumable._save, checkpoint)
    with contextlib.closing(training.steps()) as steps:
        follow(
            steps,
            "adapters",
            training.step,
            options.steps,
            progress=progress if ranks.rank == 0 else False,
            save=save,
            seconds=_SECONDS_BETWEEN_CHECKPOINTS,
        )
    return training.network()


@torch.no_grad()
def _tried(job: Job) -> Job:
    """Find out before the training, not after it, if the losses cannot read the validation data."""
    with random_state_kept(job.device), contextlib.closing(job.stream(0, 0, 1)) as stream:
        try:
            job.losses(job.model_to_train(thawed=False).eval(), next(stream), metrics=True)
        except (InputError, RuntimeError, TypeError, ValueError, IndexError, KeyError) as error:
            raise InputError(
                f"The losses fail on validation ({error}). Give it the form of the training data."
            ) from error
    return job
