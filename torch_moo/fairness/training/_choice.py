"""Choose one point of a trade-off by its figures on validation rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Notice, Wording
from torch_moo.fairness.training._evidence import Evidence
from torch_moo.fairness.training._settings import check_number

_BOUNDS = {
    "max_gap": "The largest gap",
    "min_accuracy": "The least accuracy",
    "min_ratio": "The least ratio",
    "min_score": "The least score",
}
_IN_PYTHON = Wording()
_SLIGHT = 0.02  # A loss in the metric.
_DOUBT = 0.05  # Without a confidence, a bound gets a warning if it fails a test of this risk.


class Demand(NamedTuple):
    """What a user asks of a point. At most one of the first five fields is given."""

    max_gap: float | None = None
    min_accuracy: float | None = None
    min_ratio: float | None = None
    min_score: float | None = None
    point: int | None = None
    confidence: float | None = None

    @property
    def given(self) -> list[str]:
        return [name for name in self._fields[:5] if getattr(self, name) is not None]

    @property
    def unfairness(self) -> tuple[str, float] | None:
        """``"gap"`` or ``"ratio"``, and the most unfairness allowed in it. See ``Evidence``."""
        if self.min_ratio is not None:
            return "ratio", 1 - self.min_ratio
        return None if self.max_gap is None else ("gap", self.max_gap)

    @property
    def text(self) -> str:
        if self.min_ratio is not None:
            return f"a ratio of at least {self.min_ratio:g}"
        return f"a gap of at most {self.max_gap:g}"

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
        if self.confidence is not None:
            check_number("The confidence is a chance, so it", self.confidence, 0.5, 0.999999)
            if given and self.unfairness is None:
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

    def choose(self, demand: Demand, wording: Wording = _IN_PYTHON) -> int:
        return (
            self._meeting(demand) if demand.confidence is None else self._assured(demand, wording)
        )

    def doubts(self, point: int, demand: Demand, wording: Wording = _IN_PYTHON) -> Iterator[Notice]:
        """Whether the point is of no use, and whether new rows may break its bound."""
        if self.nearly_constant[point]:
            nearly = "" if self.constant[point] else "nearly "
            nearest = ""
            if not self.nearly_constant.all() and not np.isnan(self.gap).all():
                other = self._first(~self.nearly_constant, -self.quality, self.gap)
                nearest = f" The fairest point that does not is {self._describe(other)}."
            kind, what = ("model", "number") if self.accuracy is None else ("classifier", "class")
            yield Notice(
                f"Point {point} is a {nearly}constant {kind}: like the baseline, it gives "
                f"{nearly}every validation row the same {what}.{nearest}"
            )
        elif demand.unfairness and self.quality[point] < self.baseline:
            yield Notice(
                f"Point {point} meets the bound, but does worse than the baseline, which predicts "
                f"the same for every row: its validation {self.metric.replace('_', ' ')} is "
                f"{self.quality[point]:.3f}, against {self.baseline:.3f}."
            )
        if demand.unfairness is None or demand.confidence is not None:
            return
        of, most = demand.unfairness
        text = f"Point {point} has {demand.text} on the validation rows, but on new rows"
        remedy = f"For a bound that holds there, train with {wording.option('confidence', 0.9)}."
        if self.evidence is None:
            yield Notice(f"{text} it may not.", remedy)
            return
        limit = self.evidence.trials[of].limit([self.evidence.models[point]], _DOUBT)[0]
        limit = limit if self.in_units and of == "gap" else min(limit, 1)
        if limit > most:
            yield Notice(f"{text} it could be {_bound_text(of, limit)}.", remedy)

    def _assured(self, demand: Demand, wording: Wording) -> int:
        """The best point of those that meet the bound on new rows, with the demand's confidence."""
        assert demand.unfairness is not None and demand.confidence is not None
        if self.evidence is None:
            raise InputError(
                "This model is from a release that kept no evidence for a confidence. Train it "
                "again."
            )
        of, most = demand.unfairness
        bounds = self.evidence.assured(of, demand.confidence)
        # A lack of rows is no reason for a useless model, though the bound itself may be.
        meets = (self.gap if of == "gap" else 1 - self._ratios()) <= most
        within_reach = self.quality[meets if meets.any() else self.best].max()
        useless = self.nearly_constant | (self.quality <= self.baseline)
        bounds[useless & (self.quality < within_reach - _SLIGHT)] = np.inf
        if (bounds <= most).any():
            return self._first(bounds <= most, bounds, -self.quality)
        raise InputError(_refusal(self.evidence, demand, bounds.min(), wording))

    def _meeting(self, demand: Demand) -> int:
        if demand.point is not None:
            check_number("point", demand.point, 0, len(self.gap) - 1, whole=True)
            return int(demand.point)
        if demand.min_ratio is not None:
            return self._by_ratio(demand.min_ratio)
        if np.isnan(self.gap).all():
            raise InputError(
                "The gap is undefined on the validation rows, because a group has no row to "
                "rate, so no point can be chosen by it. Name a point, or train again with more "
                "rows of that group or with another criterion."
            )
        if demand.max_gap is not None:
            return self._by_gap(demand.max_gap)
        if demand.min_score is not None:
            return self._fairest_above(self.metric, self.quality, demand.min_score)
        assert demand.min_accuracy is not None
        if self.accuracy is None:
            raise InputError("A number has no accuracy. Give a least score, which is of R².")
        return self._fairest_above("accuracy", self.accuracy, demand.min_accuracy)

    def _by_gap(self, max_gap: float) -> int:
        if not (self.gap <= max_gap).any():
            raise InputError(
                f"No point has a validation gap of at most {max_gap:g}. The nearest is "
                f"{self._describe(self.within(np.nanmin(self.gap)))}."
            )
        return self.within(max_gap)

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

    def _by_ratio(self, min_ratio: float) -> int:
        ratios = self._ratios()
        # A ratio of exactly four fifths can come out of the division a hair below 0.8.
        meets = ratios >= min_ratio - 1e-12
        if not meets.any():
            nearest = int(np.nanargmax(ratios))
            raise InputError(
                f"No point has a validation ratio of at least {min_ratio:g}. The nearest is point "
                f"{nearest}, with ratio {_floor(ratios[nearest])}."
            )
        return self._first(meets, -ratios, -self.quality)

    def _fairest_above(self, name: str, values: np.ndarray, least: float) -> int:
        if not (values >= least).any():
            nearest = self._first(np.isfinite(values), self.gap, -values)
            raise InputError(
                f"No point has a validation {name.replace('_', ' ')} of at least {least:g}. The "
                f"nearest is {self._describe(nearest)}."
            )
        return self._first(values >= least, -values, self.gap)

    def _first(self, allowed: np.ndarray, *keys: np.ndarray) -> int:
        """The allowed point with the lowest last key. Earlier keys break ties."""
        return int(np.lexsort((self.nearly_constant, *keys, ~allowed))[0])

    def _describe(self, point: int) -> str:
        # Rounded outwards, so that each figure selects a point when it is given as a bound.
        figures = {"accuracy": self.accuracy, self.metric.replace("_", " "): self.quality}
        shown = (f"{name} {_floor(v[point])}" for name, v in figures.items() if v is not None)
        return f"point {point}, with gap {_ceiling(self.gap[point], 4)} and {' and '.join(shown)}"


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
    assert demand.unfairness is not None and demand.confidence is not None
    of, most = demand.unfairness
    text = (
        f"These {evidence.rows:,} rows cannot show, with {100 * demand.confidence:g}% confidence, "
        f"that a useful model has {demand.text}."
    )
    if nearest < (math.inf if of == "gap" else 1):
        text += f" The nearest bound that they support is {_bound_text(of, nearest)}."
    needed = evidence.rows_needed(of, most - evidence.trials[of].least, demand.confidence)
    if np.isnan(needed):
        text += " No such model clearly meets it even on the training rows."
        if not np.isnan(needed := evidence.rows_needed(of, most, demand.confidence)):
            text += f" A perfectly fair one would need about {needed:,.0f} rows."
        return f"{text} Loosen the bound, or try more rows or another kind of model."
    attribute, group, rows = evidence.scarcest(of)
    text += (
        f" About {needed:,.0f} rows like them would: the group {group!r} of {attribute!r} has "
        f"only {rows:,.0f} to go by."
    )
    if not evidence.cross_fitted:
        option = wording.option("confidence", demand.confidence)
        text += f" Only validation rows count here. Training with {option} can let all rows count."
    return text
