"""The opening of the fair report: a few plain sentences, for a reader who is no specialist.

A sentence on groups names its sensitive column, and a comparison names point 0.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from torch_moo.fairness.metrics import Scores, group_interval, rate
from torch_moo.report._fair_summary import Summary, column_text, quoted

_GROUPS_LISTED = 4
_QUALITY = {
    "accuracy": "is right for {:.1%} of the rows",
    "balanced_accuracy": "is right {:.1%} of the time, counting the outcomes equally",
    "f1": "has an F1 score of {:.1%}",
}


def headlines(summary: Summary) -> list[tuple[str, str]]:
    """The first screen: a few headings, each with a paragraph."""
    parts = [("Audit", _audit(summary))] if summary.audited else []
    parts += [("What is traded", _trade(summary)), (summary.role.capitalize(), _proposal(summary))]
    return [(head, " ".join(text)) for head, text in (*parts, ("How sure", _sureness(summary)))]


def treatment(summary: Summary) -> list[str]:
    """For each sensitive column, what the two models do to its groups on the test rows."""
    points = {0, summary.point or 0}
    if summary.audited:  # The audit has told of point 0, on more rows.
        points.remove(0)
    paragraphs = []
    for index in range(len(summary.sensitive)) if points else ():
        sentences = [s for p in sorted(points) for s in _by_group(summary, summary.test, index, p)]
        paragraphs.append(" ".join([*sentences, *_levelling(summary, index)]))
    return paragraphs


def _rows(scores: Scores) -> str:
    return f"{scores.sizes(0).sum():,}"


def _audit(summary: Summary) -> Iterator[str]:
    scores = summary.audit
    quality = _QUALITY[summary.metric].format(scores.quality(summary.metric)[0])
    yield (
        f"This is an audit of an existing model, point 0, from its outputs in the column "
        f"{quoted(summary.audited or '')}. Measured on all {_rows(scores)} rows, it {quality}."
    )
    for index in range(len(summary.sensitive)):
        yield from _by_group(summary, scores, index, 0)
        yield _gap_interval(summary, scores, index, 0)


def _trade(summary: Summary) -> Iterator[str]:
    subject = "Each repair of that model" if summary.audited else "Each model"
    yield (
        f"{subject} predicts whether {column_text(summary.target)} is {quoted(summary.classes[1])}."
    )
    yield f"The gap is {summary.gap_meaning}. Narrowing it usually costs {summary.metric_text}."
    yield (
        f"The comparisons below are with point 0, {summary.first_name}, on {_rows(summary.test)} "
        "test rows that played no part in making or choosing a model."
    )


def _proposal(summary: Summary) -> Iterator[str]:
    point, metric = summary.point, summary.metric
    values, gaps = summary.test.quality(metric), 100 * summary.test.gaps
    if not summary.result.beats_baseline:
        label, value = summary.baseline("test")
        yield (
            "No model beats the baseline by more than chance, so none is of use. The baseline "
            f"always predicts {quoted(label)}, and {_QUALITY[metric].format(value)}."
        )
    yield _reason(summary)
    if not point:
        yield f"Point 0 {_QUALITY[metric].format(values[0])}."
        return
    lost = round(1000 * (values[0] - values[point]))
    cost = f": about {lost} more wrong decision{'s' * (lost > 1)} in every 1,000"
    yield (
        f"It {_QUALITY[metric].format(values[point])}, against {values[0]:.1%} for point 0"
        f"{cost * (lost > 0 and metric == 'accuracy')}."
    )
    for name, (before, after) in zip(summary.sensitive, gaps[[0, point]].T, strict=True):
        if not np.isnan(after):
            yield (
                f"By {name}, its gap is {after:.1f} percentage points, against {before:.1f} for "
                "point 0."
            )


def _reason(summary: Summary) -> str:
    point, demand, candidates = summary.point, summary.demand, summary.result.candidates
    if demand.given:
        sure = f" on new rows, with {100 * (demand.confidence or 0):g}% confidence"
        bound = demand.text + (sure if demand.confidence else " on separate validation rows")
        return (
            f"None: no useful model is shown to have {bound}."
            if point is None
            else f"Point {point}, the best that has {bound}."
        )
    if point is None:
        return "None is suggested." + " Each is nearly constant, or worse than guessing." * (
            not summary.result.sound.any()
        )
    if point:
        return (
            f"Point {point}, the best bargain among {len(candidates.gap)} models on separate "
            "validation rows. Whether it is the right balance is for people to decide."
        )
    if np.isnan(candidates.gap[0]):
        return "Point 0, because the gap between the groups cannot be measured on so few rows."
    return (
        f"Point 0, because no other closed enough of its gap to be worth the {summary.metric_text}."
    )


def _sureness(summary: Summary) -> Iterator[str]:
    point = summary.point or 0
    for index, name in enumerate(summary.sensitive):
        if point and not np.isnan(summary.test.gaps[point, index]):
            yield (
                f"By {name}, "
                f"{_difference(point, 'gap', summary.change.gaps[index], 'narrower', 'wider')}"
            )
        yield _gap_interval(summary, summary.test, index, point)
    if point:
        text = _difference(point, summary.metric_text, summary.change.quality, "lower", "higher")
        yield text[0].upper() + text[1:]
    yield "Ranges are 95% intervals, and allow for the chance in drawing these rows."


def _difference(point: int, figure: str, ends: np.ndarray, less: str, more: str) -> str:
    low, high = 100 * ends
    if high - low >= 200:
        return f"a group has too few rows to tell point {point} from point 0 in {figure}."
    if low == high == 0:
        return (
            f"these rows cannot tell point {point} from point 0 in {figure}: the two decide alike."
        )
    if low <= 0 <= high:
        return (
            f"these rows cannot tell point {point} from point 0 in {figure}: it could be from "
            f"{abs(low):.1f} points {less} to {high:.1f} {more}."
        )
    near, far = sorted(np.abs([low, high]))
    word = less if high < 0 else more
    return (
        f"the {figure} of point {point} is {word} than that of point 0, by {near:.1f} to {far:.1f} "
        "points."
    )


def _gap_interval(summary: Summary, scores: Scores, index: int, point: int) -> str:
    low, high = 100 * group_interval(scores.take([point]), "gap", [index])[0]
    start = f"By {summary.sensitive[index]}, the gap of point {point}"
    if np.isnan(low):
        return f"{start} cannot be measured on these rows."
    return f"{start} on people like these is between {low:.1f} and {high:.1f} points."


def _by_group(summary: Summary, scores: Scores, index: int, point: int) -> Iterator[str]:
    """By the rates that the criterion compares, and then by the ratio."""
    negative, positive = map(quoted, summary.classes)
    verbs = {
        "selection_rate": f"predicts {positive} for {{}}",
        "true_positive_rate": f"finds, among those who really are {positive}, {{}}",
        "false_positive_rate": (
            f"wrongly predicts {positive}, among those who are {negative}, for {{}}"
        ),
        "accuracy": "is right for {}",
    }
    start, counts = f"By {summary.sensitive[index]}, point {point}", scores.by_group(index)[point]
    for figure in scores.figures("gap"):
        if shares := _shares(rate(counts, *figure), scores.attributes[index].groups):
            yield f"{start} {shares.join(verbs[figure[0]].rsplit('{}', 1))}."
    ratio = scores.ratios[point, index]
    if summary.favourable is not None and not np.isnan(ratio):
        # Rounded down, so that 79.96% is not shown as the 80% that it misses.
        ends = group_interval(scores.take([point]), "ratio", [index])[0]
        value, low, high = (f"{np.floor(100 * v + 1e-9):.0f}%" for v in (ratio, *ends))
        verdict = (
            "meets" if ends[0] >= 0.8 else "misses" if ends[1] < 0.8 else "may or may not meet"
        )
        yield (
            f"{start} gives {quoted(summary.classes[summary.favourable])} to the worst-off group "
            f"{value} as often as to the best-off ({low} to {high}), so it {verdict} the "
            "four-fifths rule of thumb."
        )


def _shares(values: np.ndarray, groups: Sequence[str]) -> str:
    pairs = zip(values.tolist(), groups, strict=True)
    known = [(value, f"{value:.1%} of {quoted(group)}") for value, group in pairs if value == value]
    if len(known) > _GROUPS_LISTED:
        return f"between {min(known)[1]} and {max(known)[1]}"
    texts = [text for _, text in known]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def _levelling(summary: Summary, index: int) -> Iterator[str]:
    """A gap can close by treating every group worse."""
    label = summary.test.favourable
    before, after = rate(
        summary.test.by_group(index)[[0, summary.point or 0]], "selection_rate", label
    )
    for word, changed in (("less", after < before - 0.005), ("more", after > before + 0.005)):
        if changed.all():
            yield (
                f"By {summary.sensitive[index]}, every group gets {quoted(summary.classes[label])} "
                f"{word} often from point {summary.point} than from point 0."
            )
