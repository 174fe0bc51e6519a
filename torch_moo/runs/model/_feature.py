"""A column as ``model.json`` describes it."""

from typing import Any, NamedTuple

import numpy as np

from torch_moo.fairness.data import Coding, OneHot, Scaled
from torch_moo.fairness.metrics import coarsened
from torch_moo.tables import Spelling


class Feature(NamedTuple):
    name: str
    kind: str  # "number", "date" or "category".
    coding: Coding
    spelling: Spelling = Spelling()

    def to_json(self) -> dict[str, Any]:
        shown = {key: value for key, value in self.spelling._asdict().items() if value is not None}
        coding = self.coding
        if isinstance(coding, Scaled) and coding.low is not None and coding.high is not None:
            span = coding.high - coding.low  # Each end is some person's own value.
            low, high = coarsened(coding.low, span, np.floor), coarsened(coding.high, span, np.ceil)
            coding = coding._replace(low=low, high=high)
        return {"name": self.name, "kind": self.kind, **coding._asdict(), **shown}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Feature":
        coding = OneHot if stored["kind"] == "category" else Scaled
        spelling = Spelling._make(map(stored.get, Spelling._fields))
        fitted = coding._make(map(stored.get, coding._fields))
        return cls(stored["name"], stored["kind"], fitted, spelling)
