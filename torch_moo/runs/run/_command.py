"""The work behind ``torch-moo run``."""

import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

from torch_moo import problems
from torch_moo.front import Front, check_options, resolve_options, trace
from torch_moo.report import cell_text, plot_front, run_page, spread_rows, to_png
from torch_moo.runs.folder import RunFolder, check_unused, front_columns
from torch_moo.runs.run._groups import GroupedRows, load_groups

_TERMINAL_ROWS = 5


def run(config: dict[str, dict[str, Any]], data_dir: Path, out: Path, *, overwrite: bool) -> None:
    """Trace the front of a config whose keys have been checked, and write its folder."""
    check_options(**config["front"])
    inputs = [data_dir / config["data"]["file"]] if "data" in config else []
    check_unused(out, overwrite, inputs)
    data = load_groups(data_dir, config["data"]) if "data" in config else None
    problem: problems.Problem
    if data is None:
        problem, name = problems.get(**config["problem"]), config["problem"]["name"]
        settings = {"problem": {"name": name, "noise": False} | config["problem"]}
    else:
        problem, name = data.problem(), Path(config["data"]["file"]).name
        settings = {"data": data.settings}
    options = settings["front"] = dataclasses.asdict(resolve_options(problem, **config["front"]))
    notes = [] if data is None else data.notes

    with RunFolder.create(
        out, command="run", settings=settings, overwrite=overwrite, inputs=inputs
    ) as folder:
        if folder.resumed:
            print(f"Resuming the unfinished run in {out}", file=sys.stderr)
        started = time.perf_counter()
        front = trace(problem, **options, checkpoint=folder.checkpoint)
        seconds = time.perf_counter() - started

        extra = {} if data is None else data.accuracies(front)
        columns = front_columns(front, extra)
        title = f"Pareto front of {name}"
        labels = [f"loss_{objective}" for objective in front.names]
        if data is not None:
            labels = [f"loss where {rows}" for rows in data.group_names]
        figure = plot_front(front.values.numpy(), labels, title=f"{title} ({options['method']})")
        png = to_png(figure)
        folder.write_front(front, extra)
        folder.write("front.png", png)
        page = run_page(title, front, labels, columns, png, settings, notes, _usage(front, data))
        folder.write("report.html", page)

    print(
        f"{name}: {len(front):,} points by {options['method']} in {seconds:.1f} s", *notes, sep="\n"
    )
    print()
    shown = {key: column for key, column in columns.items() if "accuracy_" not in key}
    _print_table([list(shown), *spread_rows(front, shown, _TERMINAL_ROWS)])
    print(f"\nWrote {out}: open {out / 'report.html'}")


def _usage(front: Front, data: GroupedRows | None) -> str:
    """Python code that loads a point, whose number takes the place of POINT."""
    load = 'from torch_moo.front import Front\n\nfront = Front.load(".")  # this folder\n'
    if data is None:
        return load + "x = front.parameters[POINT]"
    linear = f"torch.nn.Linear({front.parameters.shape[1] - 1}, 1)"
    code = f"import torch\n{load}model = front.module(POINT, {linear})"
    if data.settings["scale"]:
        code += (
            "\n# It takes features mapped to [-1, 1] from data.feature_min and data.feature_max."
        )
    return code


def _print_table(rows: list[list[Any]]) -> None:
    cells = [[cell_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
