"""Ordinary training jobs with several losses."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from benchmarks.training.jobs import (
    _aided,
    _control,
    _peers,
    _physics,
    _regularised,
    _rough,
    _tasks,
    _vae,
    _vision,
)
from benchmarks.training.jobs._data import HELD_OUT, TRAIN, data_file
from benchmarks.training.jobs._job import Job, mlp
from benchmarks.training.jobs._limited import LIMITED, Limited
from benchmarks.training.jobs._tasks import rare_labels

__all__ = [
    "HELD_OUT",
    "JOBS",
    "LIMITED",
    "TRAIN",
    "Entry",
    "Job",
    "Limited",
    "data_file",
    "mlp",
    "rare_labels",
]


class Entry(NamedTuple):
    """A job, the rate that tuning starts from, and whether `Balanced` was designed without it."""

    build: Callable[[], Job]
    kind: Literal["physics", "supervised", "control", "regulariser", "rough"]
    rate: float
    held_out: bool = False
    compiled: bool = False


JOBS = {
    entry.build.__name__: entry
    for entry in (
        Entry(_physics.wave, "physics", 5e-3, compiled=True),
        Entry(_physics.kovasznay, "physics", 5e-3, compiled=True),
        Entry(_physics.helmholtz, "physics", 1e-2, compiled=True),
        Entry(_physics.burgers, "physics", 1e-2, compiled=True),
        Entry(_physics.diffusivity, "physics", 1e-2, compiled=True),
        Entry(_aided.easy_and_hard, "supervised", 1e-2),
        Entry(_aided.aids, "supervised", 1e-2),
        Entry(_peers.sarcos, "supervised", 2e-2, compiled=True),
        Entry(_vision.detect, "supervised", 2e-2),
        Entry(_peers.forty, "supervised", 5e-3),
        Entry(_tasks.moments, "supervised", 1e-2),
        Entry(_tasks.precise, "supervised", 1e-2),
        Entry(_control.clipped_policy, "control", 2e-3),
        Entry(_regularised.ritz, "regulariser", 5e-3),
        Entry(_regularised.denoising, "regulariser", 5e-2),
        Entry(_regularised.lasso, "regulariser", 2e-2),
        Entry(_regularised.experts, "regulariser", 1e-2),
        Entry(_regularised.centres, "regulariser", 5e-3),
        Entry(_regularised.confidence, "regulariser", 5e-3),
        Entry(_vae.vae, "regulariser", 1e-2),
        Entry(_aided.weight_penalty, "regulariser", 1e-2),
        Entry(_rough.spikes, "rough", 2e-2),
        Entry(_rough.bad_runs, "rough", 2e-2),
        Entry(_rough.bad_start, "rough", 1e-1),
        Entry(_rough.from_zero, "rough", 2e-2),
        Entry(_rough.from_zero_sgd, "rough", 5e-2),
        Entry(_rough.satisfied, "rough", 2e-2),
        Entry(_rough.momentum, "rough", 5e-3),
        Entry(_rough.constant_rate, "rough", 1e-2),
        Entry(_physics.klein_gordon, "physics", 1e-2, compiled=True),
        Entry(_physics.growth_rate, "physics", 1e-2, compiled=True),
        Entry(_peers.yeast, "supervised", 5e-3, held_out=True),
        Entry(_peers.overlaid, "supervised", 5e-3, held_out=True),
        Entry(_vision.pretrained, "supervised", 1e-2, held_out=True),
        Entry(_control.actor_critic, "control", 5e-3, held_out=True),
        Entry(_control.entropy_bonus, "control", 5e-3, held_out=True),
        Entry(_regularised.bottleneck, "regulariser", 5e-3, held_out=True),
        Entry(_regularised.consolidation, "regulariser", 5e-3, held_out=True),
        Entry(_regularised.factorisation, "regulariser", 2e-2, held_out=True),
        Entry(_regularised.eikonal, "regulariser", 1e-2, held_out=True),
        Entry(_tasks.census, "supervised", 5e-3, held_out=True),
        Entry(_tasks.scaled_tanh, "supervised", 1e-2, held_out=True),
        Entry(_tasks.two_items, "supervised", 1e-2, held_out=True),
        Entry(_physics.convection, "physics", 1e-2, held_out=True),
        Entry(_physics.poisson, "physics", 2e-2, held_out=True),
    )
}
