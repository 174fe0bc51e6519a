"""What a user asks of ``torch-moo fair``. Each field is the flag of the same name."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from torch_moo.fairness.training import CONFIDENCE, Demand, Training
from torch_moo.tables import ReadOptions


@dataclass(frozen=True)
class FairRequest:
    data: Path
    target: str
    sensitive: tuple[str, ...]
    positive: tuple[str, ...] = ()
    test: Path | None = None
    test_sheet: str | None = None
    scores: str | None = None
    weights: str | None = None
    person: str | None = None
    where: tuple[str, ...] = ()
    cross: bool = False
    features: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    use_sensitive: bool = False
    val_share: float = 0.2
    test_share: float = 0.2
    outcome: str | None = None
    metric: str | None = None  # By default it follows the outcome.
    favourable: str | None = None
    max_gap: float | None = None
    min_ratio: float | None = None
    confidence: float | None = CONFIDENCE
    reading: ReadOptions = field(default_factory=ReadOptions)
    training: Training = field(default_factory=Training)

    @property
    def demand(self) -> Demand:
        return Demand(self.max_gap, min_ratio=self.min_ratio, confidence="auto").at(self.confidence)

    @property
    def test_file(self) -> Path | None:
        """With ``--test-sheet`` alone, the test rows are in the same workbook."""
        return self.test or (None if self.test_sheet is None else self.data)

    @property
    def inputs(self) -> list[Path]:
        return [path.expanduser() for path in (self.data, self.test) if path]

    @property
    def test_reading(self) -> ReadOptions:
        return replace(self.reading, names=(), sheet=self.test_sheet or self.reading.sheet)
