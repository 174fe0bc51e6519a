"""The rule of `Balanced`: all the weights, from what is known about each loss."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_moo.optim.balanced._boost import next_boosts
from torch_moo.optim.balanced._multiplier import Multiplier, Parity
from torch_moo.optim.balanced._scale import Scale
from torch_moo.optim.balanced._wishes import Wishes

_NEW = Scale()
_LONGEST = 2.0  # a limited loss's weighted gradient, over the others' sum, both at their peaks


class Measured(NamedTuple):
    """The Gram matrix of a step, and the weights that it used."""

    names: tuple[str, ...]
    weights: Sequence[float]
    gram: np.ndarray

    def norms(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(self.gram.diagonal()).tolist(), strict=True))


class Balance:
    """A loss is *free* if it has no limit, and a priority above zero.

    Args:
        keeps_length: Whether to make up for the gradients' shrinking during the run. Adam divides
            by a long average of past gradients, and so otherwise slows down as they shrink.

    Attributes:
        measured: The losses that were measured since the parameters last changed. While there is
            only one, its head cannot be told from the shared parameters, so it is not weighted.
    """

    def __init__(self, wishes: Wishes, keeps_length: bool) -> None:
        self.wishes = wishes
        self.scales: dict[str, Scale] = {}
        self.multipliers: dict[str, Multiplier] = {}
        self.measured: set[str] = set()
        self._keeps_length = keeps_length

    def weights(self, norms: Mapping[str, float]) -> dict[str, float]:
        """For the losses in a step, given their gradients' norms. It changes nothing."""
        if len(norms) == 1 and self.measured <= norms.keys() and self.priorities(norms):
            return dict.fromkeys(norms, 1.0)
        sizes = {name: scale.size for name, scale in self.scales.items() if scale.size}
        sizes |= {name: self.scales.get(name, _NEW).divisor(norm) for name, norm in norms.items()}
        weights = self._free_weights(sizes)
        common = self._gain(list(weights))
        limited = {k: m.weight for k, m in self.multipliers.items() if k in self.wishes.limits}
        if parities := self._parities():
            # A large multiplier turns the others down, and so cannot make the steps unstable.
            excess = max(limited.get(name, 0.0) / parity.peak for name, parity in parities.items())
            common /= max(1.0, excess / _LONGEST)
        weights |= limited
        return {name: common * weights.get(name, 0.0) for name in norms}

    def priorities(self, names: Iterable[str]) -> dict[str, float]:
        """Those of the free losses among ``names``, scaled so that the highest is 1."""
        priority, limits = self.wishes.priority.plain, self.wishes.limits.plain
        given = {name: priority.get(name, 1.0) for name in names if name not in limits}
        highest = max(given.values(), default=0.0)
        return {name: value / highest for name, value in given.items() if value}

    def learn(self, losses: Mapping[str, float], measured: Measured | None) -> list[str]:
        """Take in a step, with anything that it measured. Return the limits that look hopeless."""
        norms, before = measured.norms() if measured else {}, dict(self.scales)
        self.measured.update(name for name, norm in norms.items() if norm)
        for name, loss in losses.items():
            self.scales[name] = self.scales.get(name, _NEW).after_step(loss, norms.get(name, 0.0))
        if measured:
            self._boost(measured, before)
        limits, parities = self.wishes.limits.plain, self._parities()
        self.multipliers = {name: self.multipliers.get(name, Multiplier()) for name in limits}
        for name, multiplier in self.multipliers.items():
            if name in losses:
                parity = parities.get(name)
                self.multipliers[name] = multiplier.after_step(losses[name], limits[name], parity)
        return [
            name for name, parity in parities.items() if self.multipliers[name].is_hopeless(parity)
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "measured": sorted(self.measured),
            "scales": {name: scale._asdict() for name, scale in self.scales.items()},
            "multipliers": {name: each._asdict() for name, each in self.multipliers.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        scales, multipliers = (state["scales"], state["multipliers"]) if state else ({}, {})
        self.measured = set(state.get("measured", ()))
        self.scales = {name: Scale(**fields) for name, fields in scales.items()}
        self.multipliers = {name: Multiplier(**fields) for name, fields in multipliers.items()}

    def _boost(self, measured: Measured, before: Mapping[str, Scale]) -> None:
        """Only the free losses that were measured, and whose values show progress, take part."""
        free = self.priorities(
            name for name, old in before.items() if self.scales[name].measured_at > old.measured_at
        )
        names = [name for name in free if self.scales[name].shows_progress]
        if not names:
            return
        by_name = self._free_weights({name: self.scales[name].size for name in names})
        weights = np.array([by_name[name] for name in names])
        rows = [measured.names.index(name) for name in names]
        boosts = next_boosts(
            [self.scales[name] for name in names],
            np.array([free[name] for name in names]),
            measured.gram[np.ix_(rows, rows)] * weights * weights[:, None],
            gap=min(self.scales[name].steps - before[name].measured_at for name in names),
        )
        for name, boost in zip(names, boosts, strict=True):
            self.scales[name] = self.scales[name]._replace(boost=boost)

    def _free_weights(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """Each gradient is scaled to a typical size, so losses of one size are simply added."""
        priorities = self.priorities(sizes)
        if len(priorities) < 2:
            return priorities
        sizes = {k: sizes[k] / math.exp(self.scales.get(k, _NEW).boost) for k in priorities}
        typical = _geometric_mean([sizes[name] for name in priorities], list(priorities.values()))
        return {name: priority * typical / sizes[name] for name, priority in priorities.items()}

    def _gain(self, free: list[str]) -> float:
        priorities = self.priorities(name for name in free if self.scales.get(name, _NEW).size)
        if not self._keeps_length or len(priorities) < 2:
            return 1.0
        shrinkages = [self.scales[name].shrinkage for name in priorities]
        return _geometric_mean(shrinkages, list(priorities.values()))

    def _parities(self) -> dict[str, Parity]:
        """For each limited loss whose gradient has been measured."""
        if not self.wishes.limits:
            return {}
        known = {name: scale for name, scale in self.scales.items() if scale.size}
        limited = {name: scale for name, scale in known.items() if name in self.wishes.limits}
        # Where every loss has a limit, they are held against each other.
        others = self._free_weights({name: scale.size for name, scale in known.items()})
        others = others or dict.fromkeys(limited, 1.0)
        recent = math.hypot(*(weight * known[name].recent for name, weight in others.items()))
        peak = math.hypot(*(weight * known[name].peak for name, weight in others.items()))
        return {name: Parity(recent / own.recent, peak / own.peak) for name, own in limited.items()}


def _geometric_mean(values: list[float], weights: list[float]) -> float:
    return math.exp(np.dot(weights, np.log(values)) / sum(weights))
