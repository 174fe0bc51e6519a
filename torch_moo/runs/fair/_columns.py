"""Choose a table's feature columns, and say what each is."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Coding, Notice, OneHot
from torch_moo.runs.fair._labels import Findings, Labeller
from torch_moo.runs.fair._request import FairRequest
from torch_moo.tables import Kind, Table, infer_kind, listing

_HEADINGS = {"number": "numbers", "date": "dates", "category": "categories"}
_USELESS = {"identifier": "identifier-like", "name": "a person's name", "constant": "constant"}


class Columns:
    """Judged by the ``train`` rows. With a column of ``scores``, there need be no other."""

    def __init__(
        self,
        table: Table,
        request: FairRequest,
        labeller: Labeller,
        scores: str | None,
        train: np.ndarray,
    ) -> None:
        given = _given_kinds(table, request)
        self._used: dict[str, Kind] = {}
        self._left_out = []
        for name, excluded in _candidates(table, request, labeller, scores).items():
            kind = Kind(excluded) if excluded else given.get(name) or infer_kind(table, name, train)
            if kind.kind in _HEADINGS:
                self._used[name] = kind
            else:
                self._left_out.append(f"{name} ({_USELESS.get(kind.kind, kind.kind)})")
        if not self._used and scores is None:
            raise InputError(
                f"{table.source} has no column to predict from. Left out: "
                f"{listing(self._left_out) or 'none'}. Add features, or keep a column with "
                "--numeric, --categorical or --use-sensitive."
            )

    @property
    def kinds(self) -> dict[str, str]:
        return {name: kind.kind for name, kind in self._used.items()}

    def findings(self, codings: Mapping[str, Coding], recoding: Mapping[str, str]) -> Findings:
        shown = defaultdict(list, {"left out": list(self._left_out)})
        for name, kind in self._used.items():
            if (coding := codings.get(name)) is None:
                why = f"recodes {recoding[name]}" if name in recoding else "only rare categories"
                shown["left out"].append(f"{name} ({why})")
                continue
            counted = []
            if isinstance(coding, OneHot):
                counted = [f"{coding.width:,}", "rare ones pooled" * bool(coding.pooled)]
            details = ", ".join(filter(None, [*counted, kind.reason]))
            heading = "codes" if kind.reason else _HEADINGS[kind.kind]
            shown[heading].append(name + f" ({details})" * bool(details))
        order = (*_HEADINGS.values(), "codes", "left out")
        return [(key, listing(shown[key], 30)) for key in order if shown[key]]

    def notices(self) -> Iterator[Notice]:
        for name, kind in self._used.items():
            if kind.labelled:
                text = f"Column {name!r} is read as numbers, but some are codes: {kind.labelled}."
                yield Notice(text, "For one that is no answer, pass --missing=LABEL.")
        if not self._used:
            text = "No column hints at a row's group, so the existing model can only be audited."
            yield Notice(text, "To repair it, add features or pass --use-sensitive.")


def _given_kinds(table: Table, request: FairRequest) -> dict[str, Kind]:
    given = dict.fromkeys(table.find_all(request.categorical), Kind("category"))
    for name in table.find_all(request.numeric):
        if given.setdefault(name, Kind("number")).kind != "number":
            raise InputError(f"Column {name!r} is in both --categorical and --numeric.")
    return given


def _candidates(
    table: Table, request: FairRequest, labeller: Labeller, scores: str | None
) -> dict[str, str]:
    """The columns that may be features, each with the reason why it is not, or an empty text."""
    listed, target = table.find_all(request.features), labeller.target.column
    if target in listed:
        raise InputError(f"--features holds the target {target!r}. Leave it out.")
    reasons = {name: f"a copy of {first}" for name, first in table.copies.items()}
    reasons |= dict.fromkeys(table.row_index, "the row index")
    if labeller.weights is not None:
        reasons[labeller.weights] = "the weights"
    if labeller.person is not None:
        reasons[labeller.person] = "the person"
    if request.use_sensitive:
        listed += labeller.sensitive if listed else []
    else:
        reasons |= dict.fromkeys(labeller.sensitive, "sensitive")
    reasons = {name: reason for name, reason in reasons.items() if name not in listed}
    reasons = dict.fromkeys(table.find_all(request.drop), "on request") | reasons
    names = (name for name in table.names if not listed or name in listed)
    return {name: reasons.get(name, "") for name in names if name not in (target, scores)}
