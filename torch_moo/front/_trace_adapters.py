"""Drive ``method="adapters"``: train, calibrate BatchNorm, and measure."""

from pathlib import Path
from typing import Any

import torch

from torch_moo._errors import InputError
from torch_moo.front._adapter_front import AdapterFront, measured_front, preferences_to_measure
from torch_moo.front.methods import adapters
from torch_moo.problems import Job, Problem, job_of

_FEWEST_MEASURED_BATCHES = 16


def trace_adapters(
    problem: Problem,
    given: dict[str, Any],
    process_group: Any,
    progress: bool | None,
    checkpoint: Path | None,
) -> AdapterFront:
    """``given`` holds the checked options of :func:`trace`, without those that are ``None``."""
    job, validation = job_of(problem), given.get("validation")
    ranks = adapters.Ranks(process_group, job.device)
    length = {name: given.get(name) for name in ("iterations", "epochs")}
    ranks.check_same(length)
    steps = adapters.steps_for(job.for_training(), ranks, **length)
    chosen = {name: x for name, x in given.items() if name in ("seed", "lr", "rank", "optimizer")}
    chosen["adapt"] = given.get("adapt") or adapters.default_adapt(job.template)
    preferences = preferences_to_measure(len(job.names), given.get("population"))
    ranks.check_same({"population": len(preferences), "validation": validation is None})
    held_out = None if validation is None else _tried(job.on(validation))

    options = adapters.AdapterOptions(steps, **chosen)
    training = adapters.ResumableTraining(job.for_training(), options, ranks)
    ranks.check_same(training.describe())
    training.follow("adapters", steps, progress if ranks.rank == 0 else False, checkpoint)
    network = training.network()
    del training  # Frees the optimizer's state before the model is copied again.
    network = adapters.calibrated(network, job, adapters.calibration_grid(preferences), ranks)
    if held_out is None:
        # Measuring then takes about a third of the training's time at most.
        limit = max(steps // len(preferences), _FEWEST_MEASURED_BATCHES)
        values = adapters.measure(network, job, preferences, ranks, limit)
    else:
        values = adapters.measure(network, held_out, preferences, ranks)
    return measured_front(network, job, preferences, values, given.get("max_points"))


@torch.no_grad()
def _tried(job: Job) -> Job:
    """Find out before the training, not after it, if the losses cannot read the validation data."""
    with job.stream(0, 0, 1) as stream:
        try:
            job.losses(job.model_to_train(thawed=False).eval(), next(stream), metrics=True)
        except (InputError, RuntimeError, TypeError, ValueError, IndexError, KeyError) as error:
            raise InputError(
                f"The losses fail on validation ({error}). Give it the form of the training data."
            ) from error
    return job
