"""What a full-batch step reports."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class SearchRecord:
    """The report of one step of a full-batch optimizer: its return value, and ``opt.last``.

    The four counts are totals since the optimizer was made, and survive ``state_dict``.

    Attributes:
        names: The objectives' names: the keys of a mapping, otherwise their positions as text.
        losses: Shape (m,), float64, at the point where the step began. ``None`` if the step did
            not evaluate them all.
        criticality: The norm of the shortest convex combination of the gradients at the point
            where the step began. It is zero exactly where no direction lowers every objective.
            ``None`` if some of the gradients are from earlier points.
        step_length: The Euclidean distance that the parameters were moved.
        converged: The point is critical, to ``tolerance`` if one was given and otherwise as far
            as rounding can tell. Nothing was changed.
        stalled: The point is not critical in that sense, yet the line search found no step.
            Nothing was changed. Either ``tolerance`` asks for more than the precision allows, or
            an objective is noisy, not smooth or wrongly differentiated here.
        steps: Calls of ``step``.
        function_evaluations: Losses computed. A call that returns m losses counts m.
        gradient_evaluations: Backward passes, each for one loss.
        restarts: Conjugate directions that were replaced by the steepest one.
    """

    names: tuple[str, ...]
    losses: Tensor | None
    criticality: float | None
    step_length: float
    converged: bool
    stalled: bool
    steps: int
    function_evaluations: int
    gradient_evaluations: int
    restarts: int

    @property
    def done(self) -> bool:
        """Whether further steps on the same objectives are pointless: converged or stalled."""
        return self.converged or self.stalled
