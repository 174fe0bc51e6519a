"""Say what a trade-off's figures cannot show, with advice that fits the case."""

from collections.abc import Iterator, Sequence

import numpy as np

from torch_moo.fairness.data import Notice, Wording
from torch_moo.fairness.metrics import FEWEST_PEOPLE, ClassScores, Scores
from torch_moo.fairness.training._settings import OWN_MODEL
from torch_moo.fairness.training._trade_off import TradeOff

# With fewer rows than this, a rate near one half is uncertain by more than 0.18 either way.
_TINY_GROUP = 30
_RARE = 0.25
_CLEARLY = 0.03
_REVERSED = (
    "The existing model does worse than guessing, so its scores may run the other way.",
    "Check which class is positive, and whether a high score speaks for it.",
)
_OTHER_UNIT = (
    "The existing model does worse than always predicting the mean.",
    "Check that its predictions are in the outcome's own unit.",
)
_SPLITS = {"val": "validation", "test": "test"}


def cautions(result: TradeOff, classes: Sequence[object], wording: Wording) -> Iterator[Notice]:
    """Warnings about groups and classes with too few held-out rows for a gap to mean much."""
    for index, (_, groups) in enumerate(result.scores["val"].attributes):
        more_rows = "Use more rows, or hold out a larger share of them."
        advice = wording.merge if len(groups) > 2 else more_rows
        yield from (Notice(text, advice) for text in _too_few_rows(result, index))
    train = result.scores["train"]
    if train.classes > 2:
        yield from _rare_classes(result.scores["val"], classes)
    if result.training.model == OWN_MODEL and train.lead()[0] < -_CLEARLY:
        yield Notice(*_REVERSED if train.classes else _OTHER_UNIT)


def _rare_classes(scores: Scores, names: Sequence[object]) -> Iterator[Notice]:
    sizes = np.bincount(scores.rows.targets, None, len(names))
    if rare := [f"{c!r} ({n})" for c, n in zip(names, sizes, strict=True) if n < _TINY_GROUP]:
        yield Notice(
            f"Rare classes have under {_TINY_GROUP} validation rows: {', '.join(rare)}. A model "
            "may seldom predict them, and then their gaps say little.",
            "Merge them with others, or use more rows.",
        )


def _too_few_rows(result: TradeOff, attribute: int) -> Iterator[str]:
    held_out = {_SPLITS[split]: s for split, s in result.scores.items() if split in _SPLITS}
    (name, groups), compared = result.scores["val"].attributes[attribute], []
    for split, scores in held_out.items():
        people = scores.take([0]).means(attribute, scores.figures("gap")).rows[0].min(0)
        compared.append(people.round())
        if (present := scores.sizes(attribute) > 0).sum() < 2:
            yield f"The {split} gap of {name!r} is undefined: those rows hold one group."
        elif len(lacking := np.flatnonzero(present & (people == 0))):
            yield (
                f"The {split} gap of {name!r} is undefined: {groups[lacking[0]]!r} has no "
                f"{split} row with an outcome that the gap compares."
            )
    fewest = np.min(compared, 0)
    if tiny := [repr(groups[g]) for g in np.argsort(fewest) if fewest[g] < _TINY_GROUP]:
        more = f" and {len(tiny) - 5} more" if len(tiny) > 5 else ""
        yield (
            f"Tiny groups of {name!r} have under {_TINY_GROUP} {' or '.join(held_out)} "
            f"{result.evidence.unit} to compare: {', '.join(tiny[:5])}{more}. Chance will dominate "
            f"the gap, and figures of under {FEWEST_PEOPLE} people are withheld."
        )


def no_better_than_baseline(result: TradeOff, wording: Wording) -> Notice | None:
    """The verdict on a front that is of no use."""
    if result.beats_baseline:
        return None
    training, train, ideas = result.training, result.scores["train"], []
    rarest = train.class_shares.min() if isinstance(train, ClassScores) else 1
    if training.metric == "accuracy" and rarest < _RARE:
        metric = wording.option("metric", "balanced_accuracy")
        ideas.append(f"{metric}, since only {rarest:.0%} of rows have the rarest class")
    if training.is_network:
        ideas.append(wording.option("model", "trees"))
    ideas.append("more rows, or columns that say more about the outcome")
    return Notice(
        "No model beats the baseline, which gives every row the same "
        f"{'class' if train.classes else 'number'}, by more than chance.",
        f"Try {'; or '.join(ideas)}.",
    )
