"""Choose one point of a trade-off by its figures on validation rows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import IN_PYTHON, Notice, Wording
from torch_moo.fairness.training._evidence import Evidence
from torch_moo.fairness.training._settings import check_number

_BOUNDS = {
    "max_gap": "The largest gap",
    "min_accuracy": "The least accuracy",
    "min_ratio": "The least ratio",
    "min_score": "The least score",
}
_SLIGHT = 0.02  # A loss in the metric.
CONFIDENCE = 0.9


def check_confidence(confidence: float | None) -> None:
    if confidence is not None:
        check_number("The confidence is a chance, so it", confidence, 0.5, 0.999999)


class Demand(NamedTuple):
    """What a user asks of a point. At most one of the first five fields is given."""

    max_gap: float | None = None
    min_accuracy: float | None = None
    min_ratio: float | None = None
    min_score: float | None = None
    point: int | None = None
    # None goes by the validation rows alone, and "auto" takes the estimator's own.
    confidence: Any = None

    @property
    def given(self) -> list[str]:
        return [name for name in self._fields[:5] if getattr(self, name) is not None]

    @property
    def is_bound(self) -> bool:
        return self.max_gap is not None or self.min_ratio is not None

    @property
    def unfairness(self) -> tuple[str, float]:
        """Of a bound: ``"gap"`` or ``"ratio"``, and the most that it allows. See ``Evidence``."""
        if self.min_ratio is not None:
            return "ratio", 1 - self.min_ratio
        return "gap", self.max_gap or 0

    @property
    def text(self) -> str:
        if self.min_ratio is not None:
            return f"a ratio of at least {self.min_ratio:g}"
        return f"a gap of at most {self.max_gap:g}"

    @property
    def assurance(self) -> str:
        if self.confidence is None:
            return f"{self.text} on the validation rows"
        return f"{self.text} on new people, with {100 * self.confidence:g}% confidence"

    def at(self, confidence: float | None) -> "Demand":
        """With this ``confidence`` in the place of ``"auto"``, if there is a bound for it."""
        if self.confidence != "auto":
            return self
        return self._replace(confidence=confidence if self.is_bound else None)

    def check(self, in_units: bool = False) -> None:
        """``in_units`` says that the gap is in the outcome's unit."""
        given = self.given
        if len(given) > 1:
            raise InputError(f"Give only one of {' and '.join(given)}.")
        for name in set(given) & set(_BOUNDS):
            if in_units and name == "max_gap":
                check_number(_BOUNDS[name], self.max_gap, 0, math.inf)
            else:
                check_number(f"{_BOUNDS[name]} is a share, so it", getattr(self, name), 0, 1)
        if self.confidence not in (None, "auto"):
            check_confidence(self.confidence)
            if given and not self.is_bound:
                raise InputError(
                    f"A confidence goes with a bound on the gap or the ratio, not with {given[0]}."
                )


class Candidates(NamedTuple):
    """Each point's figures on validation rows. Format 1 has only the first four."""

    accuracy: np.ndarray | None  # None for a number.
    gap: np.ndarray  # NaN where undefined.
    constant: np.ndarray
    nearly_constant: np.ndarray  # True of a constant one too.
    ratio: np.ndarray | None = None
    score: np.ndarray | None = None  # By the metric.
    metric: str = "accuracy"
    evidence: Evidence | None = None  # From format 3 on, as are the rest.
    baseline: float = -math.inf
    in_units: bool = False  # Whether the gap is in the outcome's unit.
    useful: np.ndarray | None = None  # As in TradeOff. From format 4 on.

    @property
    def quality(self) -> np.ndarray:
        return np.asarray(self.accuracy if self.score is None else self.score)

    @property
    def best(self) -> int:
        """The point that is best by the metric; of equals, the fairest."""
        return self._first(np.isfinite(self.quality), self.gap, -self.quality)

    def within(self, max_gap: float) -> int:
        """The best point whose gap is at most ``max_gap``; of equals, the fairest."""
        return self._first(self.gap <= max_gap, self.gap, -self.quality)

    def choose(self, demand: Demand, wording: Wording = IN_PYTHON) -> int:
        if demand.point is not None:
            check_number("point", demand.point, 0, len(self.gap) - 1, whole=True)
            return int(demand.point)
        if demand.min_ratio is None and np.isnan(self.gap).all():
            raise InputError(
                "The gap is undefined on the validation rows, because a group has no row to "
                "rate, so no point can be chosen by it. Name a point, or train again with more "
                "rows of that group or with another criterion."
            )
        if not demand.is_bound:
            return self._fairest_above(demand)
        bounds = self.bounds(demand)
        if (passes := self.passing(demand)).any():
            return self._first(passes, bounds, -self.quality)
        if demand.confidence is not None:
            assert self.evidence is not None
            raise InputError(_refusal(self.evidence, demand, bounds.min(), wording))
        nearest = self._nearest(np.isfinite(bounds), -self.quality, bounds)
        raise InputError(f"No useful point has {demand.assurance}. {nearest}")

    def passing(self, demand: Demand) -> np.ndarray:
        """Which points meet a bound on the gap or the ratio."""
        of, most = demand.unfairness
        # A ratio of exactly four fifths can come out of the division a hair below 0.8.
        return self.bounds(demand) <= most + 1e-12 * (of == "ratio")

    def bounds(self, demand: Demand) -> np.ndarray:
        """For each point, the tightest bound on its unfairness that it meets, or else infinity."""
        (of, most), evidence = demand.unfairness, self.evidence
        seen = np.nan_to_num(self.gap if of == "gap" else 1 - self._ratios(), nan=np.inf)
        if demand.confidence is None:
            return np.where(self._allowed, seen, np.inf)
        if evidence is None:
            raise InputError("This model is from a release without a confidence. Train it again.")
        bounds = evidence.assured(of, demand.confidence)
        if self.useful is None:  # Format 3 took a useless point, unless a better one was in reach.
            within_reach = self.quality[seen <= most if seen.min() <= most else self.best].max()
            useless = self.nearly_constant | (self.quality <= self.baseline)
            return np.where(useless & (self.quality < within_reach - _SLIGHT), np.inf, bounds)
        if evidence.cross_fitted:  # In case the sequence ends too soon.
            alone = evidence.trials[of].limit(evidence.models, 1 - demand.confidence)
            likeliest = np.where(self.useful, alone, np.inf).argmin()
            bounds[likeliest] = min(bounds[likeliest], alone[likeliest])
        return np.where(self.useful, bounds, np.inf)

    def doubts(self, point: int) -> Iterator[Notice]:
        """Whether the point is of little or no use."""
        if self.nearly_constant[point]:
            nearly = "" if self.constant[point] else "nearly "
            kind, what = ("model", "number") if self.accuracy is None else ("classifier", "class")
            yield Notice(
                f"Point {point} is a {nearly}constant {kind}: like the baseline, it gives "
                f"{nearly}every validation row the same {what}."
            )
        elif self.quality[point] <= self.baseline or not self._allowed[point]:
            yield Notice(
                f"Point {point} is not shown to beat the baseline, which predicts the same for "
                f"every row: its validation {self.metric.replace('_', ' ')} is "
                f"{self.quality[point]:.3f}, against {self.baseline:.3f}."
            )

    @property
    def _allowed(self) -> np.ndarray:
        """Before format 4 any point was an answer, and so it stays for those models."""
        return np.ones(len(self.gap), bool) if self.useful is None else self.useful

    def _ratios(self) -> np.ndarray:
        if self.ratio is None:
            raise InputError(
                "This model is from a release that kept no ratio of selection rates. Choose by "
                "the gap, or train it again."
            )
        if np.isnan(self.ratio).all():
            raise InputError(
                "No point has a ratio, which needs two groups with validation rows, whose rates or "
                "mean predictions are not below 0 and not both 0. Bound the gap, or name a point."
            )
        return self.ratio

    def _fairest_above(self, demand: Demand) -> int:
        name, values, least = self.metric, self.quality, demand.min_score
        if least is None:
            if self.accuracy is None:
                raise InputError("A number has no accuracy. Give a least score, which is of R².")
            name, values, least = "accuracy", self.accuracy, demand.min_accuracy
        if not (passes := self._allowed & np.greater_equal(values, float(least or 0))).any():
            raise InputError(
                f"No useful point has a validation {name.replace('_', ' ')} of at least {least:g}. "
                + self._nearest(self._allowed, self.gap, -values)
            )
        return self._first(passes, -values, self.gap)

    def _first(self, allowed: np.ndarray, *keys: np.ndarray) -> int:
        """The allowed point with the lowest last key. Earlier keys break ties."""
        return int(np.lexsort((self.nearly_constant, *keys, ~allowed))[0])

    def _nearest(self, allowed: np.ndarray, *keys: np.ndarray) -> str:
        """Its figures are rounded outwards, so that each selects a point if given as a bound."""
        if not allowed.any():
            return "None beats the baseline."
        point, metric = self._first(allowed, *keys), self.metric.replace("_", " ")
        figures = {"ratio": self.ratio, "accuracy": self.accuracy, metric: self.quality}
        known = ((name, v[point]) for name, v in figures.items() if v is not None)
        shown = ", ".join(f"{name} {_floor(value)}" for name, value in known if value == value)
        return f"The nearest is point {point}, with gap {_ceiling(self.gap[point], 4)}, {shown}."


def _floor(value: float) -> str:
    return f"{math.floor(value * 1e4) / 1e4:.4f}"


def _ceiling(value: float, decimals: int) -> str:
    """With more decimals if the value is tiny, as a gap in some units is."""
    if not 0 < value < math.inf:
        return f"{value:g}"
    decimals = max(decimals, 1 - math.floor(math.log10(value)))
    return f"{math.ceil(value * 10**decimals) / 10**decimals:.{decimals}f}"


def _bound_text(of: str, unfairness: float) -> str:
    """Rounded outwards, so that it is met when it is given as a bound."""
    return _ceiling(unfairness, 3) if of == "gap" else _floor(1 - unfairness)


def _refusal(evidence: Evidence, demand: Demand, nearest: float, wording: Wording) -> str:
    (of, most), unit = demand.unfairness, evidence.unit
    attribute, group, size = evidence.scarcest(of)
    scarce = f"the group {group!r} of {attribute!r} has only"
    text = (
        f"These {evidence.rows:,} {unit} cannot show, with {100 * demand.confidence:g}% "
        f"confidence, that a useful model has {demand.text}."
    )
    if not size:
        remedy = wording.merge if len(dict(evidence.attributes)[attribute]) > 2 else "Use more."
        return f"{text} They support no bound, since {scarce} a few to go by. {remedy}"
    if nearest == math.inf:
        return f"{text} They support no bound, since no model that was tested beats the baseline."
    text += f" The nearest bound that they support is {_bound_text(of, nearest)}."
    needed = evidence.rows_needed(of, most - evidence.trials[of].least, demand.confidence)
    if np.isnan(needed):
        text += " No such model clearly meets it even on the training rows."
        if not np.isnan(needed := evidence.rows_needed(of, most, demand.confidence)):
            text += f" A perfectly fair one would need about {needed:,.0f} {unit}."
        return f"{text} Loosen the bound, or try more {unit} or another kind of model."
    return f"{text} About {needed:,.0f} {unit} like them would show yours: {scarce} {size:,.0f}."
