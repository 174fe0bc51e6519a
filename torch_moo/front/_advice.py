"""Recommends ``"adapters"`` before ``"auto"`` starts on a model that is too large for it."""

from torch_moo._errors import warn
from torch_moo.front.methods import METHODS
from torch_moo.problems import ModuleProblem, Problem

# The sweep holds each point, its gradient, two moments and two temporary copies.
_COPIES_IN_SWEEP = 6
# Below this size, a population costs little more than one model, whatever the rows.
_FEWEST_PARAMETERS = 2000


def advise_on_size(problem: Problem, population: int | None, memory_mb: float) -> None:
    """Warn if the population's weights, or its work on one minibatch, exceed the memory budget."""
    if not isinstance(problem, ModuleProblem) or problem.size < _FEWEST_PARAMETERS:
        return
    if all(parameter.ndim < 2 for parameter in problem._template.parameters()):
        return
    copies = population or METHODS["auto"].defaults["population"]
    needed = _COPIES_IN_SWEEP * 4 * problem.size * copies
    if needed <= memory_mb * 2**20:
        # Only now is the data read, which for a large model is slow in itself.
        problem._prepare()
        needed += int(2 * problem._activation_bytes(sampled=True) * copies)
    if needed > memory_mb * 2**20:
        warn(
            f"method='auto' trains {copies} copies of this model of {problem.size:,} parameters, "
            "which takes as long as dozens of trainings. method='adapters' finds a network's "
            "front in one training."
        )
