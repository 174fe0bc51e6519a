"""Check the options of :func:`trace`, and fill in each method's defaults."""

import math
import numbers
from typing import Any

from torch_moo._errors import InputError, check_choice, check_whole
from torch_moo.front.methods import METHODS, adapters
from torch_moo.front.population import Options
from torch_moo.problems import MEMORY_MB, Problem

_PAPER_MAX_POINTS = 1500
# The archive grows to four times max_points between thinnings, and is copied when it changes.
_ARCHIVE_COPIES = 8
_WHOLE_NUMBERS = {
    "seed": (0, 2**63 - 1),
    "population": (1, 100_000),
    "iterations": (1, 10**9),
    "max_points": (2, 1_000_000),
    "epochs": (1, 10**9),
    "rank": (1, adapters.HIGHEST_RANK),
}
_POSITIVE_NUMBERS = ("lr", "memory_mb")
_ONLY_FOR_ADAPTERS = ("epochs", "rank", "adapt", "validation", "process_group")
OPTIONS = (*_WHOLE_NUMBERS, *_POSITIVE_NUMBERS, "optimizer", "adapt", "validation")


def check_options(method: str = "auto", **given: Any) -> dict[str, Any]:
    """Refuse options that no problem could use. ``None`` stands for the default.

    Returns:
        The options that are not ``None``, with Python's numbers in place of NumPy's.
    """
    check_choice("method", method, [*METHODS, "adapters"])
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name in _ONLY_FOR_ADAPTERS and method != "adapters":
            raise InputError(f"{name} is for 'adapters', not {method!r}. Leave it out.")
        if name in _WHOLE_NUMBERS:
            options[name] = check_whole(name, value, *_WHOLE_NUMBERS[name])
        elif name in _POSITIVE_NUMBERS:
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (is_number and 0 < value < math.inf):
                raise InputError(f"{name} must be a number above 0, but is {value!r}.")
            options[name] = float(value)
        elif name == "optimizer":
            _check_optimizer(method, value, given.get("lr"))
        elif name == "adapt":
            check_choice(name, value, ("all", "trainable"))
    return options


def _check_optimizer(method: str, optimizer: Any, lr: float | None) -> None:
    if method == "weighted_sum":
        check_choice("optimizer", optimizer, ("adam", "sgd"))
    elif method != "adapters":
        raise InputError(
            f"optimizer is for 'weighted_sum' and 'adapters', not {method!r}. Leave it out."
        )
    elif optimizer != "adam" and not callable(optimizer):
        raise InputError(
            "optimizer must be 'adam', or a function that makes one, as in "
            "optimizer=lambda parameters: torch.optim.AdamW(parameters, lr=3e-4)."
        )
    elif callable(optimizer) and lr is not None:
        raise InputError("Your optimizer has its own rate. Set lr there, and leave it out here.")


def resolve_options(problem: Problem, method: str = "auto", **given: Any) -> Options:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a problem, but got {type(problem).__name__}. Make one with problems.get, "
            "problems.ModuleProblem or problems.FunctionProblem."
        )
    given = check_options(method, **given)
    if method == "adapters":
        raise InputError(
            "method='adapters' trains a network of your own, so it is for torch_moo.front.trace "
            "in Python. Use 'auto' here."
        )
    problem._prepare()
    chosen: dict[str, Any] = {"seed": 0, "lr": None, "optimizer": None, "memory_mb": MEMORY_MB}
    chosen |= METHODS[method].defaults
    chosen |= METHODS[method].minibatch_defaults if problem._batches > 1 else {}
    chosen |= given
    objectives = len(problem.names)
    if given.get("population") is None:
        chosen["population"] = max(chosen["population"], objectives)
    fitting = int(chosen["memory_mb"] * 2**20 / (_ARCHIVE_COPIES * problem._region[0].nbytes))
    chosen.setdefault("max_points", max(min(_PAPER_MAX_POINTS, fitting), chosen["population"], 2))
    for name in ("population", "max_points"):
        if chosen[name] < objectives:
            raise InputError(
                f"{name} must be at least the number of objectives, {objectives}, "
                f"but is {chosen[name]}."
            )
    return Options(method=method, **chosen)
