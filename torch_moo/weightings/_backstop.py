"""Notice from the goal's values that a weight was lowered too far."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

_WINDOW = 8  # values of the goal. The newer half of them is its level.
_MEMORY = 0.995  # per step, of the weights' running mean
_MARGIN = 0.03  # of the goal's best level


@dataclass
class Backstop:
    """A gradient shows what a term does at once, and not what it does over many steps.

    So if the goal clearly gets worse, the weights that were lowered go back to where they were
    while it still improved, and those become floors. If it gets worse again, they were not the
    cause, and the floors are dropped. All weights here are logarithms, by name.

    Attributes:
        values: The goal's latest.
        best: Its lowest level. Under floors, the level at which they were set.
        lagging, at_best: The weights' running mean, now and at that lowest level.
        floors: Relative to the weight of ``top``, the loss that had gained the most.
    """

    values: tuple[float, ...] = ()
    best: float = math.inf
    lagging: dict[str, float] = field(default_factory=dict)
    at_best: dict[str, float] = field(default_factory=dict)
    floors: dict[str, float] = field(default_factory=dict)
    top: str = ""

    def observe(self, value: float, logs: Mapping[str, float], gap: int, errors: float) -> None:
        """Takes a round of ``gap`` steps. A rise has to be of so many standard ``errors``."""
        kept = _MEMORY**gap
        self.values = values = (*self.values[1 - _WINDOW :], value)
        self.lagging = {k: x + kept * (self.lagging.get(k, x) - x) for k, x in logs.items()}
        if len(values) <= _WINDOW // 2:
            return
        # Second differences leave out the trend. For normal noise their median is 1.65 deviations.
        level, noise = np.mean(values[-_WINDOW // 2 :]), np.median(abs(np.diff(values, 2))) / 1.65
        if level < self.best and not self.floors:
            self.best, self.at_best = float(level), self.lagging
        elif level > self.best + max(errors * noise * 2 / _WINDOW**0.5, _MARGIN * abs(self.best)):
            self.top = top = max(logs, key=lambda k: logs[k] - self.at_best.get(k, math.inf))
            floors = {k: x - self.at_best.get(top, math.inf) for k, x in self.at_best.items()}
            self.floors, self.values = {} if self.floors else floors, ()
            self.best = float(level) if self.floors else math.inf

    def shortfalls(self, logs: Mapping[str, float]) -> list[float]:
        """Returns how far each weight is below its floor."""
        top = logs.get(self.top, -math.inf)
        return [max(top + self.floors.get(k, -math.inf) - x, 0.0) for k, x in logs.items()]
