"""The work behind ``torch-moo fair``."""

import dataclasses
import json
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torch_moo._errors import InputError
from torch_moo.fairness.data import FLAGS, Notice, warn
from torch_moo.fairness.models import find_drivers
from torch_moo.fairness.training import TradeOff, cautions, no_better_than_baseline, with_defaults
from torch_moo.report import (
    Command,
    Summary,
    fair_page,
    findings_text,
    plot_trade_off,
    points_text,
    to_png,
)
from torch_moo.runs.fair._invocation import predict_command
from torch_moo.runs.fair._request import FairRequest
from torch_moo.runs.fair._rows import Prepared, prepare
from torch_moo.runs.folder import RunFolder, RunWriter, check_unused, write_csv
from torch_moo.runs.model import Estimator, estimator_for, save

_MODELS = {"linear": "linear models", "mlp": "mlp models", "trees": "variants of boosted trees"}


def run_fair(
    request: FairRequest, out: Path, *, overwrite: bool, copied: Sequence[Path] = ()
) -> None:
    """Train, print the trade-off and write its folder, with the ``copied`` files in it."""
    check_unused(out, overwrite, request.inputs)
    data = prepare(request)
    print(findings_text(data.findings), flush=True)
    warn(data.notices)
    study = data.study
    study.training = with_defaults(study.training, study.samples["train"], study.attributes)
    file = out / request.data.name if request.data in copied else request.data
    shown = dataclasses.replace(request, data=file, training=study.training)
    resolved = dataclasses.asdict(shown)
    settings = json.loads(json.dumps(resolved, default=Path.as_posix)) | {"sha256": data.digests}
    estimator, command = estimator_for(settings, data.reader.classes), predict_command(shown, out)

    with RunFolder.create(
        out, command="fair", settings=settings, overwrite=overwrite, inputs=request.inputs
    ) as folder:
        if folder.resumed:
            print(f"Resuming the unfinished run in {out}", file=sys.stderr)
        started = time.perf_counter()
        result = estimator._fit_study(study, folder.checkpoint, data.reader)
        seconds = time.perf_counter() - started
        doubts = list(cautions(result, data.reader.classes, FLAGS))
        warn(doubts)
        data.notices.extend(doubts)
        point, refusal = _choose(estimator, request, result, data.notices)
        summary = Summary(
            request.data.name,
            data.reader.source.target,
            data.reader.classes,
            study.outcome.favourable,
            data.reader.scores and data.reader.scores.name,
            result,
            request.demand,
            point,
            refusal,
        )
        save(estimator, folder)
        _write(folder, data, summary, command)
        for file in copied:
            folder.write(file.name, file.read_bytes())

    models = _MODELS.get(study.training.model, "variants of the existing model")
    print(
        f"\nTrained {result.trained} {models} in {seconds:.1f} s, and kept "
        f"{len(result.front)} by their validation figures.\n{points_text(summary)}\n\n"
        f"Wrote {out}: open {out / 'report.html'}",
        *_next_steps(summary, command),
        sep="\n",
    )
    if refusal:
        raise InputError(refusal)


def _choose(
    estimator: Estimator, request: FairRequest, result: TradeOff, notices: list[Notice]
) -> tuple[int | None, str | None]:
    """The point to put forward, if there is one; and why a bound was refused, if it was."""
    if not request.demand.given:
        estimator.point_ = result.suggested
        is_sound = result.useful[result.suggested] and result.beats_baseline
        return result.suggested if is_sound else None, None
    try:
        reservations = estimator._choose(request.demand, FLAGS)
    except InputError as error:
        return None, str(error)
    warn(reservations)
    notices += reservations
    return estimator.point_, None


def _write(folder: RunWriter, data: Prepared, summary: Summary, command: Command) -> None:
    result = summary.result
    folder.write_front(result.front, result.columns)
    folder.write("groups.csv", write_csv(_group_rows(result, summary.classes)))
    folder.write("front.png", to_png(plot_trade_off(summary)))
    widths = {name: coding.width for name, coding in data.study.features.codings.items()}
    drivers = find_drivers(result.predictors, data.study.samples["val"], widths, summary.audited)
    warned = [notice.text for notice in data.notices]
    folder.write("report.html", fair_page(summary, data.findings, warned, drivers, command))


def _next_steps(summary: Summary, command: Command) -> Iterator[str]:
    if verdict := no_better_than_baseline(summary.result, FLAGS):
        yield from verdict
        return
    if summary.result.training.is_network:
        yield "Boosted trees are often more accurate at the same gap: try --model trees."
    if summary.point is not None:
        yield f"Predict with: {command.text(summary.point)}"


def _group_rows(result: TradeOff, classes: Sequence[str]) -> Iterator[list[Any]]:
    """The header and rows of ``groups.csv``."""
    for place, (split, scores) in enumerate(result.scores.items()):
        for index, (name, groups) in enumerate(scores.attributes):
            figures = scores.group_figures(index, classes)
            if not place and not index:
                yield ["split", "sensitive", "group", "point", "rows", *figures]
            for code, size in enumerate(scores.sizes(index).tolist()):
                rows = zip(*(values[:, code].tolist() for values in figures.values()), strict=True)
                for point, row in enumerate(rows):
                    yield [split, name, groups[code], point, size, *row]
