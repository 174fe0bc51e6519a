"""Incremental central descent with a line search."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_moo.optim.full_batch._base import FullBatchOptimizer, Outcome
from torch_moo.optim.full_batch._hull import Shortest, products, shortest
from torch_moo.optim.full_batch._line_search import Line, search_powers_of_two
from torch_moo.optim.full_batch._objectives import Evaluator


class IncrementalDescent(FullBatchOptimizer):
    """Central descent on stored gradients, two of which are refreshed in each step.

    One objective j, the lowest seen so far, has its gradient refreshed in every step, and the
    others take turns. The step goes along the unit central direction v of the stored gradients,
    by the largest α = 2^-l with ``f_j(x + αv) - f_j(x) <= β α g_j·v``. Only f_j is sure to fall,
    and which objective that is depends on the objectives' offsets.

    The first step computes all m gradients. If the stored ones give no descent direction, steps
    only recompute gradients until they do, so convergence is never reported from stale ones. Give
    ``step`` one callable per objective, or every evaluation computes all the losses.

    This is Algorithm 3 of Oliveira and Takahashi, "An incremental descent method for
    multi-objective optimization".

    Args:
        params: The parameters, or groups of them.
        tolerance: Report convergence once ``last.criticality``, the norm of the steepest
            direction, is at most this. By default, continue until rounding hides any decrease.
        sufficient_decrease: β above. The default gives the paper's bound its best constant.
        max_trials: The most points that one line search may try.
        buffers: Tensors to restore after each trial of the line search, and after a failed step.
            The buffers of any module that is called are restored after a trial in any case.
        process_group: The ranks to average values and gradients over. ``"auto"`` is those of the
            model's ``DistributedDataParallel``, if it has one. ``None`` is this process alone.

    Example:
        >>> import torch
        >>> from torch_moo import IncrementalDescent
        >>> x = torch.full((10,), 2.0, dtype=torch.float64, requires_grad=True)
        >>> losses = [lambda c=c: ((x - c) ** 2).sum() for c in torch.eye(10)[:5]]
        >>> opt = IncrementalDescent([x], tolerance=1e-4)
        >>> [opt.step(losses).gradient_evaluations for _ in range(4)]
        [5, 7, 9, 11]
        >>> while not opt.step(losses).done:
        ...     pass
        >>> opt.last.converged
        True
    """

    _method = "IncrementalDescent"

    def __init__(
        self,
        params: ParamsT,
        *,
        tolerance: float | None = None,
        sufficient_decrease: float = 0.5,
        max_trials: int = 30,
        buffers: Iterable[Tensor] = (),
        process_group: Any = "auto",
    ) -> None:
        super().__init__(params, tolerance, sufficient_decrease, max_trials, buffers, process_group)

    def _advance(self, evaluator: Evaluator, memory: dict[str, Any]) -> Outcome:
        everything, lowest = list(range(len(evaluator.names))), memory.get("lowest", 0)
        indices = _due(memory) if memory else everything
        rows = evaluator.gradients(indices)
        if lowest not in evaluator.start:
            evaluator.start[lowest] = float(evaluator.values([lowest])[0])
        if not self._unchanged(evaluator, [lowest], memory.get("losses")):
            memory.clear()
            if len(indices) < len(everything):
                evaluator.begin()
                indices, rows = everything, evaluator.gradients(everything)
        _store(memory, indices, rows, len(everything))
        memory["lowest"] = min([lowest, *indices], key=evaluator.start.__getitem__)
        memory["losses"] = [evaluator.start[memory["lowest"]]]

        jacobian, gram = memory["jacobian"], memory["gram"].cpu().numpy()
        fresh = len(memory["queue"]) == memory["fresh"]
        central = shortest(jacobian, gram, normalise=True)

        # The criticality costs a second QP. It is at least |p| times the shortest gradient.
        tolerance = self.param_groups[0]["tolerance"] or 0.0
        criticality, critical = None, not (central.slopes < 0).all()
        if fresh or central.norm * np.sqrt(gram.diagonal().min()) <= tolerance:
            steepest = shortest(jacobian, gram)
            critical = self._is_critical(steepest, gram, evaluator.epsilon)
            criticality = steepest.norm if fresh else None
        if critical:
            return Outcome(criticality, converged=fresh)

        length, line = self._search(evaluator, central, memory)
        if length == 0 and criticality is not None:
            return self._failure(criticality, line.lost_in_rounding())
        return Outcome(criticality, length)

    def _search(
        self, evaluator: Evaluator, central: Shortest, memory: dict[str, Any]
    ) -> tuple[float, Line]:
        """Lines 5 and 6: move along the central direction. The length is 0 if the search fails."""
        options, lowest = self.param_groups[0], [memory["lowest"]]
        unit = central.direction / central.norm

        def evaluate(length: float) -> np.ndarray:
            evaluator.point.move(unit, length)
            return evaluator.values(lowest)

        start, gradient = np.array(memory["losses"]), memory["jacobian"][lowest]
        line = Line(
            evaluate,
            start,
            slopes=products(gradient, unit),
            weights=np.ones(1),
            noise=evaluator.noise(start, gradient),
            epsilon=evaluator.epsilon,
            ceilings=start,
            linear=options["sufficient_decrease"],
        )
        found = search_powers_of_two(line, memory.get("length", 1.0), options["max_trials"])
        if found is None:
            return 0.0, line
        length, values = found
        evaluator.point.move(unit, length)
        memory.update(length=length, losses=values.tolist(), fresh=0)
        return length, line


def _due(memory: dict[str, Any]) -> list[int]:
    """Return the objectives whose gradients this step computes.

    ``queue`` lists the objectives from the stalest gradient to the newest, and its last ``fresh``
    entries were computed at the present point.
    """
    queue, fresh, lowest = memory["queue"], memory["fresh"], memory["lowest"]
    if fresh == len(queue):
        # The run has stopped. Whoever asks again may have changed any of the objectives.
        return queue
    if fresh:
        return queue[:-fresh][:2]
    return [*[index for index in queue if index != lowest][:1], lowest]


def _store(memory: dict[str, Any], indices: list[int], rows: Tensor, objectives: int) -> None:
    """Put new gradients in their rows, and update their Gram matrix in O(mn) for each."""
    if not memory:
        memory.update(
            jacobian=rows.new_zeros(objectives, rows.shape[1]),
            gram=rows.new_zeros(objectives, objectives),
            queue=[],
            fresh=0,
        )
    # In place, as the gradients are too large to copy. A step that is abandoned leaves the queue
    # as it was, so the next one overwrites the same rows.
    memory["jacobian"][indices] = rows
    columns = memory["jacobian"] @ rows.T
    memory["gram"][:, indices], memory["gram"][indices] = columns, columns.T
    renewed = set(indices)
    memory["queue"] = [index for index in memory["queue"] if index not in renewed] + indices
    memory["fresh"] = min(memory["fresh"] + len(indices), objectives)
