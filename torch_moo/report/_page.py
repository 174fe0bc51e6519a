"""The shell of every report: one HTML file that needs no network."""

import base64
import html
import json
import math
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import numpy as np

# The browser refuses to fetch anything, whatever ends up in the page.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def read_asset(*names: str) -> str:
    """The text of files that lie beside this one, joined."""
    folder = resources.files("torch_moo.report")
    return "".join(folder.joinpath(name).read_text("utf-8") for name in names)


def listed(values: np.ndarray) -> Any:
    """Nested lists for a script, with None for an undefined figure."""
    numbers = values.astype(float)
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0) or 1
    decimals = 7 - min(math.floor(math.log10(largest)), 0)
    return np.where(np.isnan(numbers), None, numbers.round(decimals)).tolist()  # type: ignore[call-overload]


def render_page(
    title: str, body_html: str, *, css: str = "", script: str = "", data: Any = None
) -> str:
    """A whole page. ``title`` is text, and ``data`` reaches ``script`` as the constant DATA."""
    style = read_asset("page.css")
    if data is not None:
        # With "<" escaped, no string in the data can end the script element.
        literal = json.dumps(data).replace("<", "\\u003c")
        script = f"const DATA = {literal};\n{script}"
    ending = f"<script>\n{script}\n</script>\n" if script else ""
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{html.escape(title)}</title>
<style>
{style}{css}</style>
</head>
<body>
<main>
<h1>{html.escape(title)}</h1>
{body_html}
</main>
{ending}</body>
</html>
"""


def html_table(header: Sequence[object], rows: Iterable[Sequence[object]], name: str) -> str:
    """A table whose cells are all text. It scrolls sideways on a narrow screen, by the keys too."""

    def line(cells: Sequence[object], tag: str) -> str:
        inside = "".join(f"<{tag}>{html.escape(cell_text(cell))}</{tag}>" for cell in cells)
        return f"<tr>{inside}</tr>"

    body = "\n".join(line(row, "td") for row in rows)
    head = line(header, "th")
    box = f'class="scroll" tabindex="0" role="group" aria-label="{name}"'
    return f"<div {box}><table><thead>{head}</thead><tbody>\n{body}\n</tbody></table></div>"


def html_image(png: bytes, description: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<img src="{source}" alt="{html.escape(description)}">'


def cell_text(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    return f"{value:#.4g}".removesuffix(".") if isinstance(value, float) else str(value)
