"""A trade-off in the terminal."""

import re
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from torch_moo.fairness.metrics import group_interval
from torch_moo.report._fair_story import contradictions
from torch_moo.report._fair_summary import Summary
from torch_moo.tables import listing, quote

_LEVELS = 6


def findings_text(findings: Sequence[tuple[str, str]]) -> str:
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * 12, break_on_hyphens=False)
    # The filler keeps a name and its count on one line.
    lines = (wrapper.fill(f"{head:12}" + text.replace(" (", "\0(")) for head, text in findings)
    return "\n".join(lines).replace("\0", " ")


def point_header(summary: Summary) -> list[str]:
    name = summary.words.metric_text.replace("balanced accuracy", "bal. acc.")
    test = (f"test {figure} (95%)" for figure in (name, "gap", "ratio"))
    return ["point", f"val {name}", "val gap", *test, ""]


def point_row(summary: Summary, point: int) -> list[str]:
    names, columns = (summary.metric, "gap"), summary.result.columns
    validation = (summary.cell(name, columns[f"val_{name}"][point]) for name in names)
    test = (
        summary.cell(name, *(columns[f"test_{name}{end}"][point] for end in ("", "_low", "_high")))
        for name in (*names, "ratio")
    )
    return [str(point), *validation, *test, summary.remark(point)]


def points_text(summary: Summary) -> str:
    """A few points at evenly spaced gaps, then the baseline and the sizes of the test groups."""
    rows = [point_header(summary), *(point_row(summary, point) for point in _few_points(summary))]
    val, test = (summary.cell(summary.metric, summary.baseline(s)[1]) for s in ("val", "test"))
    always = _plain(summary.baseline("val")[0])
    rows.append(["-", val, "", test, "", "", f"baseline: always {always}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    scores, sizes = summary.test, []
    for index, name in enumerate(summary.sensitive):
        pairs = zip(scores.attributes[index].groups, scores.sizes(index), strict=True)
        groups = listing((f"{quote(group)} ({n:,})" for group, n in pairs), 12)
        sizes.append(("" if index else "test rows", f"{name}: {groups}"))
    terms = [("gap", _plain(summary.gap_meaning)), ("ratio", _plain(summary.words.ratio_meaning))]
    if not summary.classes:
        terms.insert(0, ("error", "the root mean squared error, in the target's unit"))
    doubts = [] if summary.demand.given else [("doubt", _plain(t)) for t in contradictions(summary)]
    return "\n".join(["", *lines, "", findings_text([*terms, *sizes, *_audit(summary), *doubts])])


def _plain(text: str) -> str:
    """With plain quotes, and without any control character of a class's name."""
    return "".join(c if c.isprintable() else " " for c in re.sub("[“”]", "'", text))


def _audit(summary: Summary) -> Iterator[tuple[str, str]]:
    if summary.audited is None:
        return
    scores = summary.audit
    value = summary.cell(summary.metric, scores.quality(summary.metric)[0])
    quality = f"{summary.words.metric_text} {value}"
    yield "audit", f"{summary.audited} on all {scores.sizes(0).sum():,} rows: {quality}"
    for index, name in enumerate(summary.sensitive):
        figures = (
            f"{of} {summary.cell(of, values[0, index], *group_interval(scores, of, [index])[0])}"
            for of, values in (("gap", scores.gaps), ("ratio", scores.ratios))
        )
        yield "", f"by {name}: {', '.join(figures)}"


def _few_points(summary: Summary) -> list[int]:
    candidates = summary.result.candidates
    gaps, last = candidates.gap, len(candidates.gap) - 1
    always = {0, candidates.best, summary.point or 0}
    if np.isnan(gaps).any():
        return sorted(always.union(np.linspace(0, last, _LEVELS).astype(int).tolist()))
    flagged = candidates.nearly_constant
    real = gaps if flagged.all() else gaps[~flagged]
    levels = np.linspace(real.min(), gaps[0], _LEVELS)
    constant = np.flatnonzero(flagged)[-1:].tolist()
    return sorted({*always, *map(candidates.within, levels), *constant})
