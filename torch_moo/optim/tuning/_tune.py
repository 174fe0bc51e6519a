"""Make the runs of a search, and keep them in a file."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np
import torch

from torch_moo._errors import InputError, NonFiniteError, check_format, check_whole, listed
from torch_moo._storage import write_atomically
from torch_moo.optim._wrapper import Wrapped, Wrapper
from torch_moo.optim.tuning._result import TuneResult, TuneRun, error_of, in_words
from torch_moo.optim.tuning._runs import BALANCED, FIXED, OWN, wrap
from torch_moo.optim.tuning._search import centred, proposals

Training = Callable[[Callable[..., Wrapper]], SupportsFloat]
_FORMAT = 1


@dataclass
class _Search:
    """All that a search needs to go on.

    Attributes:
        seed: That of torch's generators at the start of every run.
        grad_norms: By name, for the losses whose weights are searched: from the run of `Balanced`.
        has_goal: Whether ``train`` passes one.
    """

    maximize: bool
    seed: int
    runs: list[TuneRun] = field(default_factory=list)
    grad_norms: dict[str, float] = field(default_factory=dict)
    has_goal: bool = False


def tune(
    train: Training,
    runs: int = 6,
    *,
    maximize: bool = False,
    storage: str | PathLike[str] | None = None,
    progress: bool = True,
) -> TuneResult:
    """Search for the loss weights that give the best validation metric, in a few training runs.

    The first run is your own sum, and the second is `Balanced`, so the result is never worse than
    either. The others have fixed weights. They are placed by the gradient norms that `Balanced`
    measured and the weights that it reached, so no range has to be given. Every run starts from the
    same seed of torch's generators.

    Args:
        train: Makes one whole run, and returns a validation metric, which needs no gradient. It is
            passed a function to use in place of `Balanced`, with any of its options. A ``goal``
            guides the search, and ``limits`` hold in every run. A run that raises `NonFiniteError`,
            or returns NaN or an infinity, counts as the worst. On several ranks, every rank has to
            return the same value.
        runs: How many there are in all, including any in ``storage``. At least 2.
        maximize: Whether a higher metric is better, as for an accuracy.
        storage: A JSON file that is written after each run. If it exists, the search goes on from
            there. Use another file after changing the model, the losses or the data.
        progress: Whether to print a line on standard error after each run.

    Example:
        >>> import torch
        >>> def train(wrap):
        ...     x = torch.zeros((), requires_grad=True)
        ...     opt = wrap(torch.optim.Adam([x], lr=0.1))
        ...     for _ in range(100):
        ...         opt.zero_grad()
        ...         opt.backward({"fit": (x - 1) ** 2, "penalty": x**2})
        ...         opt.step()
        ...     return abs(x.item() - 0.9)
        >>> found = tune(train, runs=6, progress=False)
        >>> 0.05 < found.weights["penalty"] / found.weights["fit"] < 0.2
        True
    """
    if not callable(train):
        raise TypeError("train must be a function that takes wrap and returns a metric.")
    runs = check_whole("runs", runs, low=2)
    path = None if storage is None else Path(storage)
    search = _Search(maximize, int(torch.randint(2**31, (), device="cpu")))
    search = _load(path, maximize) if path and path.exists() else search
    _save(path, search)  # A path that cannot be written must not cost a run.
    for number, (method, weights) in zip(range(runs), _plan(search), strict=False):
        if number == len(search.runs):
            search.runs.append(run := _run(train, method, weights, search))
            _save(path, search)
            if progress:
                used = ", ".join(f"{name} {weight:.3g}" for name, weight in run.weights.items())
                line = f"Run {number + 1} of {runs}: {in_words(run.value)} with {run.method}"
                print(f"{line} ({used:.200})", file=sys.stderr, flush=True)
    if all(math.isnan(run.value) for run in search.runs):
        raise InputError(
            "Every run diverged, or returned a value that is not finite. Lower the learning rate, "
            "and check what train returns."
        )
    return TuneResult(search.runs, maximize)


def _plan(search: _Search) -> Iterator[tuple[str, dict[str, float]]]:
    """Yields what each run is to be. The runs before it have to be in ``search`` by then."""
    yield OWN, {}
    yield BALANCED, {}
    own, balanced = (run.weights for run in search.runs[:2])
    names = [name for name in search.grad_norms if own.get(name) and balanced.get(name)]
    if len(names) < 2:
        return
    norms = np.array([search.grad_norms[name] for name in names])

    def result(run: TuneRun) -> tuple[np.ndarray, float]:
        return centred(np.log([run.weights[k] for k in names])), error_of(run, search.maximize)

    # Under SGD a common factor is a change of the rate, so steps stay as long as the user's sum's.
    length = np.linalg.norm([own[name] for name in names] * norms)
    unused = {name: 0.0 for name, weight in balanced.items() if not weight}
    results = list(map(result, search.runs[:2]))
    for point in proposals(results, centred(-np.log(norms)), search.has_goal):
        weights = np.exp(point) * length / np.linalg.norm(np.exp(point) * norms)
        rounded = {name: float(f"{w:.3g}") for name, w in zip(names, weights, strict=True)}
        yield FIXED, own | unused | rounded
        results.append(result(search.runs[len(results)]))


def _run(train: Training, method: str, weights: dict[str, float], search: _Search) -> TuneRun:
    wrappers: list[Wrapper] = []

    def wrap_and_keep(optimizer: Wrapped, **options: Any) -> Wrapper:
        search.has_goal = options.get("goal") is not None
        wrappers.append(wrap(method, weights, optimizer, **options))
        return wrappers[-1]

    torch.manual_seed(search.seed)
    try:
        value = _as_number(train(wrap_and_keep))
    except NonFiniteError:
        value = math.nan
    summaries = [wrapper.summary() for wrapper in wrappers]
    if not math.isnan(value) and not any(summary.steps for summary in summaries):
        raise InputError(
            "train took no step with a wrapper. Call opt = wrap(optimizer), and then "
            "opt.backward(losses) and opt.step()."
        )
    found = {name: weight for each in summaries for name, weight in each.weights.items()}
    if method == BALANCED:
        limited = {name for wrapper in wrappers for name in wrapper.limits}
        norms = (pair for summary in summaries for pair in summary.grad_norms.items())
        search.grad_norms = {name: norm for name, norm in norms if norm and name not in limited}
    if method != OWN and (known := search.runs[0].weights) and found.keys().isdisjoint(known):
        raise InputError(
            f"This search is over {listed(list(known))}, but train now has other losses. Give it "
            "another storage file."
        )
    return TuneRun(method, {k: float(f"{w:.3g}") for k, w in (found | weights).items()}, value)


def _as_number(value: Any) -> float:
    try:
        number = float(value.detach() if isinstance(value, torch.Tensor) else value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"train must return one number, such as a validation error, but returned {value!r:.80}."
        ) from error
    return number if math.isfinite(number) else math.nan


def _save(path: Path | None, search: _Search) -> None:
    if path is not None:
        runs = [
            {**r._asdict(), "value": None if math.isnan(r.value) else r.value} for r in search.runs
        ]
        content = {"kind": "tuning", "format": _FORMAT, **asdict(search), "runs": runs}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(content, indent=1).encode())


def _load(path: Path, maximize: bool) -> _Search:
    try:
        saved = json.loads(path.read_bytes())
        if saved["kind"] != "tuning":
            raise ValueError(f"it holds a {saved['kind']}")
        check_format(saved["format"], _FORMAT, str(path))
        runs = [
            TuneRun(run["method"], _numbers(run["weights"]), float(np.float64(run["value"])))
            for run in saved["runs"]  # NumPy reads a null as NaN.
        ]
        search = _Search(saved["maximize"], int(saved["seed"]), runs, _numbers(saved["grad_norms"]))
        search.has_goal = saved["has_goal"]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or was not written by tune ({error!r:.200}). It has been left as "
            "it is. Restore it from a copy, or give another path."
        ) from error
    if search.maximize != maximize:
        raise InputError(f"{path} holds a search with maximize={search.maximize}. Pass the same.")
    return search


def _numbers(by_name: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(number) for name, number in by_name.items()}
