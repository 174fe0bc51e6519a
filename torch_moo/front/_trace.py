"""The entry point for tracing a front."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from torch.optim import Optimizer

from torch_moo.front._advice import advise_on_size
from torch_moo.front._front import Front
from torch_moo.front._options import OPTIONS, check_options, resolve_options
from torch_moo.front._trace_adapters import trace_adapters
from torch_moo.front._tracer import Tracer
from torch_moo.problems import MEMORY_MB, Problem


def trace(
    problem: Problem,
    method: str = "auto",
    *,
    seed: int = 0,
    population: int | None = None,
    iterations: int | None = None,
    lr: float | None = None,
    max_points: int | None = None,
    optimizer: str | Callable[[Any], Optimizer] | None = None,
    memory_mb: float = MEMORY_MB,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    epochs: int | None = None,
    rank: int | None = None,
    validation: Any = None,
    process_group: Any = "auto",
    adapt: Literal["all", "trainable"] | None = None,
) -> Front:
    """Find the Pareto front: the points where no objective can improve unless another worsens.

    Use ``"adapters"`` for all but small models: it trains one network. The other methods train a
    population of models together, as one batch.

    ``"pf_smg"`` and ``"pf_mg"`` are Algorithm 2 of Liu and Vicente, "The stochastic multi-gradient
    algorithm for multi-objective optimization and its application to supervised machine learning".
    ``"alternating"`` is section 4 of their "Convergence rates of the stochastic alternating
    algorithm for bi-objective optimization". ``"adapters"`` builds on Dimitriadis, Frossard and
    Fleuret, "Pareto Low-Rank Adapters".

    Args:
        problem: From :mod:`torch_moo.problems`. ``"adapters"`` needs a ``ModuleProblem``.
        method: ``"auto"`` minimises each objective, sweeps weighted sums between those points, and
            fills the gaps with multi-gradient steps. ``"adapters"`` adds a low-rank adapter for
            each objective to one network. The others are ``"pf_smg"``, ``"pf_mg"``,
            ``"alternating"`` and ``"weighted_sum"``.
        seed: The same seed gives the same front. Global random state is left alone.
        population: The number of weighted sums or starting points. For ``"adapters"``, the number
            of preferences that are evaluated after training.
        iterations: Gradient steps: per stage for ``"auto"``, and in total for ``"adapters"``. For
            the other methods, iterations as their papers count them.
        lr: The learning rate. ``"auto"`` tries several at once unless given one. For
            ``"adapters"`` it is the peak of a schedule, and 0.001 by default.
        max_points: The front is thinned evenly to this size. By default 1,500, or fewer if the
            models would not fit in ``memory_mb``.
        optimizer: For ``"weighted_sum"``: ``"adam"`` (default), or ``"sgd"`` with a fixed step.
            For ``"adapters"``: ``"adam"`` (default), or a function from a list of parameters to a
            torch optimizer.
        memory_mb: A population is processed in chunks that need about this much memory.
        progress: Show a bar. By default, only on a terminal and for work that takes over a second.
        checkpoint: A file that is written every few seconds. If it exists, the run resumes from
            it, and gives the front that an uninterrupted run would have given.
        epochs: For ``"adapters"``: passes over the data, in place of ``iterations``. By default
            10, or as many as make 1,000 steps if that is more.
        rank: For ``"adapters"``: the rank of each objective's adapter. By default 8.
        validation: For ``"adapters"``: the validation set, on which dominated points are dropped.
            By default, some or all of the training data.
        process_group: For ``"adapters"``: the ranks that train together. ``"auto"`` is all of them
            if ``torch.distributed`` is initialised, and ``None`` is this process alone.
        adapt: For ``"adapters"``: which parameters get adapters. ``"trainable"`` leaves frozen ones
            as they are, with their layers' running statistics, and computes no gradient for them.
            It is the default for a peft model and any other partly frozen one. Otherwise the
            default is ``"all"``.

    Returns:
        Points with finite values, none dominated by another. From ``"adapters"``, an
        :class:`AdapterFront`.

    Example:
        >>> from torch_moo import problems
        >>> front = trace(problems.get("ZDT2"), max_points=50)
        >>> f1, f2 = front.values.T
        >>> len(front), bool((f2 - (1 - f1**2)).abs().max() < 1e-3)
        (50, True)
    """
    given = {name: value for name, value in locals().items() if name in OPTIONS}
    group = None if isinstance(process_group, str) else process_group
    given = check_options(method, **given, process_group=group)
    file = None if checkpoint is None else Path(checkpoint)
    if method == "adapters":
        return trace_adapters(problem, given, process_group, progress, file)
    if method == "auto":
        advise_on_size(problem, population, memory_mb or MEMORY_MB)
    tracer = Tracer(problem, resolve_options(problem, method, **given))
    tracer.run(progress, file)
    return tracer.front()
