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
    outcome = "Refused" if summary.refusal else summary.role.capitalize()
    parts += [("What is traded", _trade(summary)), (outcome, _proposal(summary))]
    return [(head, " ".join(text)) for head, text in (*parts, ("How sure", _sureness(summary)))]


def treatment(summary: Summary) -> list[str]:
    """For each sensitive column, what the two models do to its groups on the test rows."""
    point, paragraphs = summary.point or 0, []
    points = {0, point} - ({0} if summary.audited else set())  # An audit has told of point 0.
    for index, name in enumerate(summary.sensitive) if points else ():
        sentences = [s for p in sorted(points) for s in _by_group(summary, summary.test, index, p)]
        levelled = summary.words.levelling(summary.test.take([0, point]), index, point)
        sentences += (f"By {name}, {text}" for text in levelled if point)
        paragraphs.append(" ".join(sentences))
    return paragraphs


def _rows(summary: Summary, scores: Scores) -> str:
    count = f"{scores.sizes(0).sum():,}"
    return f"the {count} test rows" if scores is summary.test else f"all {count} rows"


def _start(summary: Summary, scores: Scores, index: int) -> str:
    """An audit has figures of two sets of rows, so there each sentence names its own."""
    rows = f" on {_rows(summary, scores)}," if summary.audited else ""
    return f"By {summary.sensitive[index]},{rows}"


def _audit(summary: Summary) -> Iterator[str]:
    scores = summary.audit
    quality = summary.words.quality(scores.quality(summary.metric)[0])
    yield (
        f"This is an audit of an existing model, point 0, from its outputs in the column "
        f"{quoted(summary.audited or '')}. Measured on {_rows(summary, scores)}, it {quality}."
    )
    for index in range(len(summary.sensitive)):
        yield from _by_group(summary, scores, index, 0)
        yield _gap_interval(summary, scores, index, 0)


def _trade(summary: Summary) -> Iterator[str]:
    subject = "Each repair of that model" if summary.audited else "Each model"
    yield f"{subject} predicts {summary.words.task(column_text(summary.target))}."
    yield f"The gap is {summary.gap_meaning}. Narrowing it usually costs {summary.aim}."
    yield (
        f"The comparisons below are with point 0, {summary.first_name}, on "
        f"{_rows(summary, summary.test)}, which played no part in making or choosing a model."
    )
    label, value = summary.baseline("test")
    yield f"There the baseline, which always predicts {label}, {summary.words.quality(value)}."


def _proposal(summary: Summary) -> Iterator[str]:
    point, metric, words, unit = summary.point, summary.metric, summary.words, summary.gap_unit
    values, gaps = summary.test.quality(metric), summary.test.gaps
    if not summary.result.beats_baseline:
        yield "No model beats the baseline by more than chance, so none is of use."
    yield _reason(summary)
    if not point:
        yield f"Point 0 {words.quality(values[0])}."
        yield from contradictions(summary)
        return
    lost = round(1000 * (values[0] - values[point]))
    cost = f": about {lost} more wrong decision{'s' * (lost > 1)} in every 1,000"
    yield (
        f"It {words.quality(values[point])}, against {words.unit.value(values[0])} for point 0"
        f"{cost * (lost > 0 and metric == 'accuracy')}."
    )
    for index, (before, after) in enumerate(gaps[[0, point]].T):
        if not np.isnan(after):
            start = _start(summary, summary.test, index)
            gap = f"{unit.value(after)}, against {unit.value(before)}"
            yield f"{start} its gap is {gap} for point 0."
    yield from contradictions(summary)


def contradictions(summary: Summary) -> Iterator[str]:
    """Where the test rows speak against the point that is put forward."""
    point, test, result = summary.point, summary.test, summary.result
    if point is None:
        return
    start = f"The test rows contradict the {'choice' if summary.demand.given else 'suggestion'}"
    if point and test.gap[point] >= test.gap[0]:
        yield f"{start}: there, point {point} is no fairer than point 0."
    if test.quality(result.training.metric)[point] <= result.baseline("test"):
        yield f"{start}: there, point {point} does not beat the baseline."
    for_lack_of_a_gap = not (point or result.shows_gap or summary.demand.given)
    if for_lack_of_a_gap and summary.result.columns["test_gap_low"][0] > 0:
        yield f"{start}: there, point 0 has a gap that is more than chance."


def _reason(summary: Summary) -> str:
    point, demand, result = summary.point, summary.demand, summary.result
    if summary.refusal:
        return f"No point is shown to meet the bound. {summary.refusal}"
    if demand.given:
        assert summary.passing is not None
        among = f"the {summary.passing.sum()} points (of {len(summary.passing)}) that are"
        return f"Point {point}, the best of {among} shown to have {demand.assurance}."
    if point is None:
        return "None is suggested, since none is shown to be both useful and fairer than point 0."
    if point:
        return (
            f"Point {point}, the best bargain among {len(result.front)} models: it removes the "
            f"most unfairness that the rows show, for the least {summary.aim}. Whether that is the "
            "right balance is for people to decide."
        )
    if np.isnan(result.candidates.gap[0]):
        return "Point 0, because the gap between the groups cannot be measured on so few rows."
    if not result.shows_gap:
        return "Point 0, because the rows that it was chosen on show no gap beyond chance."
    return f"Point 0, because no other is clearly fairer by enough to be worth the {summary.aim}."


def _promise(summary: Summary) -> str:
    confidence = summary.demand.confidence
    if confidence is None:
        return "The bound is judged by the validation rows alone, and may not hold on others."
    return (
        f"A confidence of {100 * confidence:g}% promises that, of 100 tables like this one, at "
        f"most about {100 * (1 - confidence):.3g} give a model that breaks the bound on new people "
        "from the same population."
    )


def _sureness(summary: Summary) -> Iterator[str]:
    point = summary.point or 0
    if summary.demand.given:
        yield _promise(summary)
    for index in range(len(summary.sensitive)):
        if point and not np.isnan(summary.test.gaps[point, index]):
            ends, unit = summary.change.gaps[index], summary.gap_unit
            change = _difference(point, "gap", ends, unit, "narrower", "wider")
            yield f"{_start(summary, summary.test, index)} {change}"
        yield _gap_interval(summary, summary.test, index, point)
    if point:
        ends, unit = summary.change.quality, summary.words.unit
        text = _difference(point, summary.words.metric_text, ends, unit, "lower", "higher")
        yield text[0].upper() + text[1:]
    yield "Ranges are 95% intervals, and allow for the chance in drawing these rows."


def _difference(point: int, figure: str, ends: np.ndarray, unit: Unit, less: str, more: str) -> str:
    (low, high), write = ends, unit.difference
    alike = f"these rows cannot tell point {point} from point 0 in {figure}:"
    if np.isinf(ends).any():
        return f"{alike} a group has too few."
    if low == high == 0:
        return f"{alike} the two decide alike."
    if low <= 0 <= high:
        least = f"{write(abs(low))}{unit.points} {less}"
        return f"{alike} it could be from {least} to {write(high)} {more}."
    near, far = sorted(np.abs([low, high]))
    word = less if high < 0 else more
    return (
        f"the {figure} of point {point} is {word} than that of point 0, by {write(near)} to "
        f"{write(far)}{unit.points}."
    )


def _gap_interval(summary: Summary, scores: Scores, index: int, point: int) -> str:
    ends, unit = group_interval(scores.take([point]), "gap", [index])[0], summary.gap_unit
    start = f"{_start(summary, scores, index)} the gap of point {point}"
    if not np.isfinite(ends).all():
        return f"{start} cannot be measured on these rows."
    low, high = map(unit.difference, ends)
    return f"{start} is between {low} and {high} for people like these."


def _by_group(summary: Summary, scores: Scores, index: int, point: int) -> Iterator[str]:
    """By what the criterion compares, in the class where that differs most; then by the ratio."""
    start = f"{_start(summary, scores, index)} point {point}"
    words, one = summary.words, scores.take([point])
    compared = [m for m in words.measures() if m.figure in scores.figures("gap")]
    for name in dict.fromkeys(m.figure[0] for m in compared or words.measures()[:1]):
        alike = [m for m in words.measures() if m.figure[0] == name]
        values = one.means(index, [m.figure for m in alike]).withheld().estimate[0]
        widest = np.nan_to_num(np.fmax.reduce(values, 1) - np.fmin.reduce(values, 1)).argmax()
        if listed := words.by_group(values[widest], scores.attributes[index].groups):
            yield f"{start} {alike[widest].verb} {listed}."
    ratio = scores.ratios[point, index]
    if summary.favourable is not None and not np.isnan(ratio):
        # Rounded down, so that 79.96% is not shown as the 80% that it misses.
        ends = group_interval(one, "ratio", [index])[0]
        value, low, high = (np.floor(100 * v + 1e-9) / 100 for v in (ratio, *ends))
        verdict = "meets" if low >= 0.8 else "misses" if high < 0.8 else "may or may not meet"
        yield (
            f"{start} gives {quoted(summary.classes[summary.favourable])} to the worst-off group "
            f"{value:.0%} as often as to the best-off: a ratio of {value:.2f} ({low:.2f} to "
            f"{high:.2f}), which {verdict} the four-fifths rule of thumb."
        )
