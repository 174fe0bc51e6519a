"""The opening of the fair report: a few plain sentences, for a reader who is no specialist.

A sentence on groups names its sensitive column, and a comparison names point 0.
"""

from collections.abc import Iterator

import numpy as np

from torch_moo.fairness.metrics import Scores, group_interval
from torch_moo.report._fair_summary import Summary, column_text
from torch_moo.report._fair_words import Unit, quoted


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
    pair = summary.test.take([0, summary.point or 0])
    for index, name in enumerate(summary.sensitive) if points else ():
        sentences = [s for p in sorted(points) for s in _by_group(summary, summary.test, index, p)]
        if summary.point:
            sentences += (
                f"By {name}, {s}" for s in summary.words.levelling(pair, index, summary.point)
            )
        paragraphs.append(" ".join(sentences))
    return paragraphs


def _rows(scores: Scores) -> str:
    return f"{scores.sizes(0).sum():,}"


def _audit(summary: Summary) -> Iterator[str]:
    scores = summary.audit
    quality = summary.words.quality(scores.quality(summary.metric)[0])
    yield (
        f"This is an audit of an existing model, point 0, from its outputs in the column "
        f"{quoted(summary.audited or '')}. Measured on all {_rows(scores)} rows, it {quality}."
    )
    for index in range(len(summary.sensitive)):
        yield from _by_group(summary, scores, index, 0)
        yield _gap_interval(summary, scores, index, 0)


def _trade(summary: Summary) -> Iterator[str]:
    subject = "Each repair of that model" if summary.audited else "Each model"
    yield f"{subject} predicts {summary.words.task(column_text(summary.target))}."
    yield f"The gap is {summary.gap_meaning}. Narrowing it usually costs {summary.aim}."
    yield (
        f"The comparisons below are with point 0, {summary.first_name}, on {_rows(summary.test)} "
        "test rows that played no part in making or choosing a model."
    )


def _proposal(summary: Summary) -> Iterator[str]:
    point, metric, words, unit = summary.point, summary.metric, summary.words, summary.gap_unit
    values, gaps = summary.test.quality(metric), summary.test.gaps
    if not summary.result.beats_baseline:
        label, value = summary.baseline("test")
        yield (
            "No model beats the baseline by more than chance, so none is of use. The baseline "
            f"always predicts {label}, and {words.quality(value)}."
        )
    yield _reason(summary)
    if not point:
        yield f"Point 0 {words.quality(values[0])}."
        return
    lost = round(1000 * (values[0] - values[point]))
    cost = f": about {lost} more wrong decision{'s' * (lost > 1)} in every 1,000"
    yield (
        f"It {words.quality(values[point])}, against {words.unit.value(values[0])} for point 0"
        f"{cost * (lost > 0 and metric == 'accuracy')}."
    )
    points = " percentage points" * bool(unit.points)
    for name, (before, after) in zip(summary.sensitive, gaps[[0, point]].T, strict=True):
        if not np.isnan(after):
            yield (
                f"By {name}, its gap is {unit.difference(after)}{points}, against "
                f"{unit.difference(before)} for point 0."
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
    return f"Point 0, because no other closed enough of its gap to be worth the {summary.aim}."


def _sureness(summary: Summary) -> Iterator[str]:
    point = summary.point or 0
    for index, name in enumerate(summary.sensitive):
        if point and not np.isnan(summary.test.gaps[point, index]):
            ends, unit = summary.change.gaps[index], summary.gap_unit
            yield f"By {name}, {_difference(point, 'gap', ends, unit, 'narrower', 'wider')}"
        yield _gap_interval(summary, summary.test, index, point)
    if point:
        ends, unit = summary.change.quality, summary.words.unit
        text = _difference(point, summary.metric_text, ends, unit, "lower", "higher")
        yield text[0].upper() + text[1:]
    yield "Ranges are 95% intervals, and allow for the chance in drawing these rows."


def _difference(point: int, figure: str, ends: np.ndarray, unit: Unit, less: str, more: str) -> str:
    (low, high), write = ends, unit.difference
    if np.isinf(ends).any():
        return f"a group has too few rows to tell point {point} from point 0 in {figure}."
    if low == high == 0:
        return (
            f"these rows cannot tell point {point} from point 0 in {figure}: the two decide alike."
        )
    if low <= 0 <= high:
        return (
            f"these rows cannot tell point {point} from point 0 in {figure}: it could be from "
            f"{write(abs(low))}{unit.points} {less} to {write(high)} {more}."
        )
    near, far = sorted(np.abs([low, high]))
    word = less if high < 0 else more
    return (
        f"the {figure} of point {point} is {word} than that of point 0, by {write(near)} to "
        f"{write(far)}{unit.points}."
    )


def _gap_interval(summary: Summary, scores: Scores, index: int, point: int) -> str:
    ends, unit = group_interval(scores.take([point]), "gap", [index])[0], summary.gap_unit
    start = f"By {summary.sensitive[index]}, the gap of point {point}"
    if not np.isfinite(ends).all():
        return f"{start} cannot be measured on these rows."
    low, high = map(unit.difference, ends)
    return f"{start} on people like these is between {low} and {high}{unit.points}."


def _by_group(summary: Summary, scores: Scores, index: int, point: int) -> Iterator[str]:
    """By what the criterion compares, in the class where that differs most; then by the ratio."""
    start, words, one = (
        f"By {summary.sensitive[index]}, point {point}",
        summary.words,
        scores.take([point]),
    )
    compared = [m for m in words.measures() if m.figure in scores.figures("gap")]
    for name in dict.fromkeys(m.figure[0] for m in compared or words.measures()[:1]):
        alike = [m for m in words.measures() if m.figure[0] == name]
        values = one.means(index, [m.figure for m in alike]).estimate[0]
        widest = np.nan_to_num(np.fmax.reduce(values, 1) - np.fmin.reduce(values, 1)).argmax()
        if listed := words.by_group(values[widest], scores.attributes[index].groups):
            yield f"{start} {alike[widest].verb} {listed}."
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
