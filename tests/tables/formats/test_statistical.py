"""The files of Stata, SPSS and SAS."""

import struct
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torch_moo._errors import InputError
from torch_moo.tables import ReadOptions, infer_kind, read_table

pyreadstat = pytest.importorskip("pyreadstat")

SURVEY = pd.DataFrame(
    {
        "sex": [1, 2, 9] * 10,
        "age": [*range(20, 49), 99],
        "trust": [1, 2, 3, 4, 5] * 6,
        "born": pd.to_datetime(["1980-02-01"] * 15 + [None] * 15),
    }
)
LABELS = {
    "sex": {1: "Male", 2: "Female", 9: "Refused"},
    "age": {99: "Refused"},
    "trust": {1: "None", 5: "Full"},
}


@pytest.fixture(params=["dta", "sav"])
def survey(request, tmp_path):
    write = getattr(pyreadstat, f"write_{request.param}")
    write(SURVEY, tmp_path / "survey", variable_value_labels=LABELS)
    return tmp_path / "survey"


def shown(table, name):
    labels = table.labels(name)
    return [[*labels.names, None][code] for code in labels.codes[:5]]


def test_labels_name_the_categories_and_a_measure_stays_one(survey):
    table = read_table(survey)
    assert shown(table, "sex") == ["Male", "Female", "Refused", "Male", "Female"]
    assert shown(table, "trust") == ["None", "2", "3", "4", "Full"]
    assert table.numbers("trust").tolist() == SURVEY.trust.tolist()
    kinds = [infer_kind(table, name, np.arange(30)) for name in table.names]
    assert [kind.kind for kind in kinds] == ["category", "number", "category", "date"]
    assert kinds[1].labelled == "99 = 'Refused'"


@pytest.mark.parametrize("marks", [("refused",), ("9", "99")])
def test_a_label_or_its_code_can_be_a_mark_for_missing(survey, marks):
    table = read_table(survey, ReadOptions(missing=marks))
    assert shown(table, "sex")[:3] == ["Male", "Female", None]
    assert np.isnan(table.numbers("age")).tolist() == [False] * 29 + [True]


def test_values_that_spss_declares_missing_are_missing(tmp_path):
    pyreadstat.write_sav(SURVEY, tmp_path / "a", missing_ranges={"age": [99]}, compress=True)
    assert np.nanmax(read_table(tmp_path / "a").numbers("age")) == 48


@pytest.mark.parametrize("kind", ["dta", "sav", "por", "xport"])
def test_blocks_join_up_and_the_limit_holds_whether_or_not_rows_are_stated(
    kind, tmp_path, monkeypatch
):
    getattr(pyreadstat, f"write_{kind}")(SURVEY[["born", "sex", "age"]], tmp_path / "a")
    monkeypatch.setattr("torch_moo.tables.formats._statistical._CELLS_AT_ONCE", 30)
    table = read_table(tmp_path / "a")
    assert table.numbers(table.find("age")).tolist() == SURVEY.age.tolist()
    days = table.read(table.find("born"), "date").values
    np.testing.assert_array_equal(days, [3683] * 15 + [np.nan] * 15)
    monkeypatch.setattr("torch_moo.tables.formats._file.MAX_CELLS", 50)
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / "a")


def test_sas_labels_come_from_a_catalog_beside_the_file(tmp_path, monkeypatch):
    pyreadstat.write_xport(SURVEY, tmp_path / "a.xpt", variable_format={"sex": "SEXF", "age": "F3"})
    assert read_table(tmp_path / "a.xpt").notes[0].startswith("read codes in sex, whose labels")
    # Only SAS itself writes catalogs, so the parser of one is replaced.
    (tmp_path / "formats.sas7bcat").touch()
    catalog = SimpleNamespace(value_labels={"SEXF": LABELS["sex"]})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda file, output_format: (None, catalog))
    assert shown(read_table(tmp_path / "a.xpt"), "sex")[:2] == ["Male", "Female"]


def test_an_old_stata_file_may_have_any_padding(tmp_path):
    """Format 110: a header, the one column's descriptors, no expansion fields, and three bytes."""
    head = struct.pack("<4BHI81s18s", 110, 2, 1, 0xA7, 1, 3, b"", b"")
    column = struct.pack("c33s4s12s33s81s5x", b"b", b"age", b"", b"%8.0g", b"", b"")
    (tmp_path / "old.dta").write_bytes(head + column + bytes([20, 35, 61]))
    assert list(pd.read_stata(tmp_path / "old.dta").age) == [20, 35, 61]
    assert list(read_table(tmp_path / "old.dta").numbers("age")) == [20, 35, 61]
