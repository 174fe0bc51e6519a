"""The report of ``torch-moo fair``: what two models do to each group, and a front to explore."""

import re
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from torch_moo.report._fair_groups import group_data
from torch_moo.report._fair_story import headlines, treatment
from torch_moo.report._fair_summary import Summary
from torch_moo.report._fair_text import point_header, point_row
from torch_moo.report._fair_words import quoted
from torch_moo.report._page import html_table, listed, read_asset, render_page

# What was inferred may end in a hint for whoever runs the command, which the page leaves out.
_HINT = re.compile(r" \((else|to say,) pass --[^)]*\)")


class Command(NamedTuple):
    text: Callable[[int], str]  # For a point.
    folder: str | None  # The name of the one that its paths start from, unless they are absolute.


def fair_page(
    summary: Summary,
    findings: Sequence[tuple[str, str]],
    warnings: Sequence[str],
    drivers: Mapping[str, np.ndarray],
    command: Command,
) -> str:
    """``drivers`` is as from ``find_drivers``."""
    rows = [point_row(summary, point) for point in range(len(summary.result.front))]
    words, (label, baseline) = summary.words, summary.baseline("test")
    texts = {
        "metric": summary.words.metric_text,
        "first": summary.first_remark,
        "better": "higher" if summary.classes else "lower",
        "ratio": words.ratio_meaning,
        "glossary": words.glossary,
        "caveat": words.caveat,
        "driver": words.driver,
        "role": summary.role,
        "baseline": f"always {label}, which {words.quality(baseline)} in the test",
        "place": "any folder" if command.folder is None else f"the folder {quoted(command.folder)}",
    }
    body = read_asset("fair.html").format(
        headlines=_terms(headlines(summary)),
        warnings="\n".join(f'<p class="warning">{escape(text)}</p>' for text in warnings),
        treatment="\n".join(f"<p>{escape(text)}</p>" for text in treatment(summary)),
        points=len(rows),
        table=html_table(point_header(summary), rows, "All points"),
        findings=_terms([(head, _HINT.sub("", text)) for head, text in findings]),
        **{name: escape(text) for name, text in texts.items()},
    )
    data = _data(summary) | {"header": point_header(summary), "rows": rows}
    data["commands"] = list(map(command.text, range(len(rows))))
    data["drivers"] = [[name, listed(shares)] for name, shares in drivers.items()]
    css, script = (read_asset(f"chart.{kind}", f"fair.{kind}") for kind in ("css", "js"))
    return render_page(summary.title, body, css=css, script=script, data=data)


def _terms(pairs: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"<dt>{escape(head)}</dt><dd>{escape(text)}</dd>" for head, text in pairs)


def _data(summary: Summary) -> dict[str, Any]:
    return {
        "metric": summary.metric,
        "isNumber": not summary.classes,
        "metricText": summary.words.metric_text,
        "columns": {name: listed(column) for name, column in summary.result.columns.items()},
        "baseline": {split: summary.baseline(split)[1] for split in ("val", "test")},
        "attributes": group_data(summary, summary.test),
        "audit": group_data(summary, summary.audit) if summary.audited else None,
        "firstName": summary.first_name,
        "role": summary.role,
        "suggested": summary.point,
        "bound": _bound(summary),
        "confidence": summary.demand.confidence,
    }


def _bound(summary: Summary) -> dict[str, Any] | None:
    demand = summary.demand
    if summary.passing is None:
        return None
    of, value = demand.unfairness[0], demand.min_ratio or demand.max_gap or 0
    return {"of": of, "value": value, "text": demand.assurance, "met": summary.passing.tolist()}
