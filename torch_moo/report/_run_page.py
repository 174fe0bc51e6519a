"""The report of ``torch-moo run``."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_moo.front import Front, thin
from torch_moo.report._page import cell_text, html_image, html_table, read_asset, render_page

_ROWS = 15


def spread_rows(front: Front, columns: Mapping[str, Sequence[Any]], count: int) -> list[list[Any]]:
    """The rows of ``columns`` for about ``count`` points spread over the front, ends included."""
    count = max(count, len(front.names))
    chosen = thin(front.values.numpy(), count) if len(front) > count else np.arange(len(front))
    return [[column[index] for column in columns.values()] for index in chosen.tolist()]


def run_page(
    title: str,
    front: Front,
    labels: Sequence[str],
    columns: Mapping[str, Sequence[Any]],
    png: bytes,
    settings: Mapping[str, Mapping[str, Any]],
    notes: Sequence[str],
    usage: str,
) -> str:
    """``labels`` name the objectives, and ``notes`` are sentences on them.

    ``usage`` is Python code that loads the point whose number replaces the word POINT.
    """
    rows = spread_rows(front, columns, _ROWS)
    resolved = [
        (f"{section}.{key}", _setting_text(value))
        for section, table in settings.items()
        for key, value in table.items()
        if value is not None
    ]
    image = html_image(png, "The front of " + ", ".join(labels))
    body = f"""<p>Each of these {len(front):,} points is one solution. Lower is better in every
objective, and no point is better than another in all of them. {html.escape(" ".join(notes))}
Click a point, or use the slider or the arrow keys.</p>
<div class="split">
<section>
<div id="axes" class="controls">
<label>Across <select id="across"></select></label><label>Up <select id="up"></select></label>
</div>
<svg id="plot" tabindex="0" role="group"
 aria-label="Two objectives of each point. The arrow keys move between points."></svg>
<div class="controls on-screen">
<label for="slider">Point</label><input id="slider" type="range" min="0" step="1">
</div>
</section>
<section id="chosen">
<h2 id="name" aria-live="polite"></h2>
<div id="figures"></div>
<h3>Use this point</h3>
<pre id="usage" tabindex="0" role="group"
 aria-label="The code">{html.escape(usage.replace("POINT", "0"))}</pre>
<button id="copy" class="on-screen" type="button" aria-live="polite">Copy</button>
</section>
</div>
{image if len(labels) > 2 else f"<noscript>{image}</noscript>"}
<h2>Points</h2>
<p class="muted">{len(rows)} points spread over the front. <code>front.csv</code> has them all.</p>
<div id="points">{html_table(list(columns), rows, "Points")}</div>
<h2>Settings</h2>
<div class="settings">{html_table(("key", "value"), resolved, "Settings")}</div>"""
    data = {"labels": list(labels), "values": front.values.T.tolist(), "usage": usage}
    data["figures"] = _figures(front, labels, columns)
    css, script = (read_asset(f"chart.{kind}", f"run.{kind}") for kind in ("css", "js"))
    return render_page(title, body, css=css, script=script, data=data)


def _figures(
    front: Front, labels: Sequence[str], columns: Mapping[str, Sequence[Any]]
) -> list[tuple[str, list[str]]]:
    """Each column but the point's number, as text, under a name that says which rows it is of."""
    names = {"train_accuracy": "accuracy", "train_gap": "widest gap in accuracy"}
    for objective, label in zip(front.names, labels, strict=True):
        names[f"loss_{objective}"] = label
        names[f"train_accuracy_{objective}"] = label.replace("loss", "accuracy", 1)
    shown = (name for name in columns if name != "point")
    return [(names.get(name, name), list(map(cell_text, columns[name]))) for name in shown]


def _setting_text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
