"""Every way of saving one table gives the values that it was made from."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from torch_moo._errors import InputError
from torch_moo.tables import read_table


def assert_holds(table, frame):
    assert len(table) == len(frame)
    for name in ("age", "net income"):
        np.testing.assert_allclose(table.numbers(table.find(name)), frame[name], rtol=1e-12)
    days = (frame["joined"] - pd.Timestamp(0)).dt.days
    np.testing.assert_array_equal(table.read(table.find("joined"), "date").values, days)
    for name in ("city", "approved"):
        labels = table.labels(table.find(name))
        assert [labels.keys[code] for code in labels.codes] == list(frame[name].str.lower())


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(text):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr("table.csv", text)

    return written(write)


def workbook(**sheets):
    def write(buffer):
        with pd.ExcelWriter(buffer, engine="openpyxl") as book:
            for name, frame in sheets.items():
                frame.to_excel(book, sheet_name=name, index=False, startrow=2)

    return written(write)


def arff(frame):
    head = "% a comment\n@RELATION t\n@attribute age integer\n@attribute 'net income' real\n"
    head += "@attribute city string\n@attribute joined date yyyy-MM-dd\n"
    head += "@attribute approved {yes,no}\n@data\n"
    rows = (
        f"{age},{income},'{city}',{joined:%Y-%m-%d},{approved}\n".replace("nan", "?")
        for age, income, city, joined, approved in frame.itertuples(index=False)
    )
    return head + "".join(rows)


def stata(frame, version):
    labelled = frame.astype({"approved": "category"}).rename(columns={"net income": "net_income"})
    return written(lambda buffer: labelled.to_stata(buffer, version=version, write_index=False))


def shouting(frame):
    changed = frame.rename(columns=lambda name: f" {name.upper().replace(' ', '_')} ")
    changed.loc[::2, " APPROVED "] = " " + changed[" APPROVED "].str.upper() + ". "
    return csv(changed)


SAVED = {
    "csv": csv,
    "tab": lambda f: csv(f, sep="\t"),
    "padded tab": lambda f: csv(f, sep="\t").replace("\t", "\t "),
    "bar": lambda f: csv(f, sep="|"),
    "space": lambda f: csv(f, sep=" ", na_rep="NA"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "thousands": lambda f: csv(f, float_format="${:,.2f}".format),
    "all quoted": lambda f: csv(f, quoting=1),
    "excel's hint": lambda f: "sep=;\n" + csv(f, sep=";"),
    "crlf": lambda f: csv(f, lineterminator="\r\n"),
    "cr": lambda f: csv(f, lineterminator="\r"),
    "question marks": lambda f: csv(f, na_rep="?"),
    "dashes": lambda f: csv(f, na_rep="-"),
    "titles": lambda f: "Loans, by city\nExported today\n\n" + csv(f),
    "padded titles": lambda f: "Loans,,,,\n,,,,\n" + csv(f),
    "blank rows": lambda f: csv(f).replace("\n", "\n\n,,,,\n"),
    "footnote": lambda f: csv(f) + "\nSource: the bank\n",
    "totals": lambda f: csv(f) + "Total,123456.5,,,\n",
    "trailing separators": lambda f: csv(f, lineterminator=",\n"),
    "unnamed index": lambda f: csv(f, index=True),
    "r's row names": lambda f: csv(f, index=True, index_label=False),
    "repeated column": lambda f: csv(pd.concat([f, f["age"]], axis=1)),
    "case and spaces": shouting,
    "day first": lambda f: csv(f, date_format="%d/%m/%Y"),
    "month first": lambda f: csv(f, date_format="%m/%d/%y"),
    "month names": lambda f: csv(f, date_format="%d %B %Y"),
    **{
        name: lambda f, name=name: csv(f).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{m.__name__: lambda f, m=m: m.compress(csv(f).encode()) for m in (gzip, bz2, lzma)},
    "zstd": lambda f: pyarrow.compress(csv(f).encode(), "zstd", asbytes=True),
    "zip": lambda f: zipped(csv(f)),
    "xlsx": lambda f: workbook(Notes=pd.DataFrame({"read me": ["a note"]}), Data=f),
    "parquet": lambda f: written(f.astype({"city": "category"}).to_parquet),
    "arff": arff,
    "json": lambda f: f.to_json(orient="records", date_format="iso"),
    "indented json": lambda f: f.to_json(orient="table", indent=2).encode("utf-16"),
    "fenced json": lambda f: f"```json\n{f.to_json(orient='records', date_format='iso')}\n```\n",
    "json lines": lambda f: f.to_json(orient="records", date_format="iso", lines=True),
    **{f"stata {v}": lambda f, v=v: stata(f, v) for v in (114, 118)},
}


@pytest.mark.filterwarnings("error", "ignore:.*load_merged_cells:DeprecationWarning")
@pytest.mark.parametrize("saved", SAVED)
def test_a_saved_table_holds_the_values_it_was_made_from(read, frame, saved):
    assert_holds(read(SAVED[saved](frame)), frame)


def test_without_a_header_columns_go_by_position_or_by_given_names(read, frame):
    text = csv(frame, header=False)
    table = read(text)
    assert table.names == list("12345") and len(table) == len(frame)
    assert_holds(read(text, names=tuple(frame.columns)), frame)
    with pytest.raises(InputError, match=r"2 names, and table.csv has 5 columns"):
        read(text, names=("a", "b"))


def test_libsvm_features_keep_their_indices_and_zeros(read):
    table = read("+1 1:0.5 3:2\n-1 2:-1 # a comment\n")
    assert table.names == ["label", "1", "2", "3"]
    assert [table.numbers(n).tolist() for n in table.names] == [[1, -1], [0.5, 0], [0, -1], [2, 0]]


def test_a_matlab_matrix_is_a_table_without_a_header(read):
    matrix = np.arange(6.0).reshape(3, 2)
    table = read(written(lambda buffer: scipy.io.savemat(buffer, {"data": matrix})))
    assert table.numbers("2").tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("city", "page"),
    [("Тверь", "cp1251"), ("北京", "gbk"), ("東京", "shift_jis"), ("서울", "euc-kr")],
)
def test_an_unmarked_code_page_is_refused_until_it_is_named(read, city, page):
    content = f"city,n\n{city},1\n{city},2\n".encode(page)
    with pytest.raises(InputError, match="--encoding"):
        read(content)
    assert read(content, encoding=page).labels("city").names == [city]


@pytest.mark.parametrize("cell", ["Töölö", "€€€€", "CONCEIÇÃO", "£30", "≤20", "★★★"])
def test_a_single_row_is_enough_to_tell_unicode_from_western_text(read, cell):
    for encoding in ["utf-8"] if cell[0] in "≤★" else ["utf-8", "cp1252"]:
        assert read(f"x,n\n{cell},1\n".encode(encoding)).texts("x").to_pylist() == [cell]


def test_one_damaged_byte_does_not_turn_utf8_into_western_text(read):
    with pytest.raises(InputError, match="not valid Unicode"):
        read("city,n\nKöln,1\n".encode() + "Zürich,2\n".encode("cp1252"))


def test_several_likely_sheets_are_refused_until_one_is_named(read, frame):
    content = workbook(Old=frame[:30], New=frame)
    with pytest.raises(InputError, match=r"'Old', 'New'.*--sheet"):
        read(content)
    assert_holds(read(content, sheet="new"), frame)


def test_columns_that_share_a_name_but_differ_must_be_given_by_position(read):
    table = read("a,b,a\n1,2,3\n4,5,6\n")
    with pytest.raises(InputError, match="more than one column called 'a'"):
        table.find("a")
    assert table.numbers(table.find("3")).tolist() == [3, 6]


@pytest.mark.parametrize("saved", ["xlsx", "parquet", "gzip", "zip", "stata 114"])
def test_a_file_that_is_cut_short_is_refused(read, frame, saved):
    with pytest.raises(InputError, match="cannot be"):
        read(SAVED[saved](frame)[: -200 if saved == "stata 114" else -40])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("age,sex\n", "no rows"),
        ('a,b\n1,"x\n2,y\n', "line 2, opens a quote"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3, has 2 cells where the table has 3"),
        ('[{"a": 1},\n{"a": 2', "cannot be read as json.*line 2"),
        ('[{"a": 1},\n{"a": 2},', "array is not closed"),
        ('{"a": {"0": 1}, "b": {"0": 2}}', 'orient="records"'),
        ("[[1, 2], [3, 4]]", "not one list of records"),
        ("<!DOCTYPE html>\n<table><tr><td>1, 2</td></tr></table>", "is a web page"),
        ("a,b\n1,2\nSource: the bank\n3,4\n", "line 3, has 1 cell where the table has 2"),
    ],
)
def test_a_broken_file_gets_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_misspelt_files_and_columns_get_a_suggestion(read, frame, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'approved'"):
        read(csv(frame)).find("aproved")
    with pytest.raises(InputError, match=r"Did you mean 'table.csv'"):
        read_table(tmp_path / "tabel.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",".join(["1"] * 5001) + "\n", "5,001 columns, and the limit is 5,000"),
        ("1 2000000000:1\n", "columns, and the limit is 5,000"),
        (json.dumps([dict.fromkeys(range(5001), 1)]), "5,001 columns"),
    ],
    ids=["csv", "libsvm", "json"],
)
def test_too_many_columns_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_size_limit_holds_before_reading_and_while_unpacking(read, tmp_path, monkeypatch):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        read_table(tmp_path / "large.csv")
    monkeypatch.setattr("torch_moo.tables.formats._file.MAX_BYTES", 1000)
    with pytest.raises(InputError, match="uncompressed"):
        read(gzip.compress(b"1,2\n" * 1000))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_small_file_does_not_reserve_the_memory_of_the_largest(read, pack):
    read("a,b\n1,2\n")  # Imports are not counted.
    tracemalloc.start()
    try:
        read(pack(b"a,b\n1,2\n"))
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@given(st.text(alphabet='ab1.,;"\t \n\r:@-é', max_size=60) | st.binary(max_size=60))
def test_any_content_gives_a_rectangle_or_an_input_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    try:
        table = read_table(path)
    except InputError as error:
        assert "any.csv" in str(error) and "\n" not in str(error)
    else:
        assert {len(column) for column in table.columns.values()} == {len(table)}


def test_json_may_nest_objects_and_leave_out_keys(read):
    table = read(
        '{"a": 1.234, "at": {"town": "Ayr"}}\n\n{"tags": [1], "a": 12345678901234567891}\n'
    )
    assert table.texts("at.town").to_pylist() == ["Ayr", ""]
    assert table.numbers("a").tolist() == [1.234, 12345678901234567891.0]
    assert table.notes == ("read lists as empty, in tags",)


@pytest.mark.parametrize(
    "content",
    [
        lambda f: pickle.dumps(f),
        lambda f: written(f.to_feather),
        lambda f: written(lambda buffer: np.save(buffer, np.arange(9))),
        lambda f: np.random.default_rng(0).bytes(3000),
        lambda f: np.arange(500.0).tobytes(),
    ],
)
def test_another_binary_file_is_refused(read, frame, content):
    with pytest.raises(InputError, match="is a binary file"):
        read(content(frame))


def test_an_archive_of_several_files_is_refused(read):
    with pytest.raises(InputError, match="archive of several files"):
        read(written(lambda buffer: np.savez(buffer, [1], [2])))


@pytest.mark.parametrize("header", [True, False])
def test_records_are_numbered_as_pandas_numbers_them(read, header):
    text = "a,b\n" * header + ",\n1,2\n\n,\n  \n3,4\n5,6\n,\n"
    rows = pd.read_csv(io.StringIO(text), header=0 if header else None)
    table = read(text)
    assert table.records.tolist() == (rows.dropna().index + 1).tolist()
    assert table.take(np.array([False, True, True])).records.tolist() == [4, 5]


def test_empty_records_count_in_every_format(read):
    rows = pd.DataFrame({"a": [1, None, 3], "b": [2, None, 4]})
    for content in (workbook(Data=rows), csv(rows[["a"]]), rows.to_json(orient="records")):
        table = read(content)
        assert table.records[table.numbers("a") > 0].tolist() == [1, 3]


@pytest.mark.parametrize(
    "text", ["12," * 600_000, "a,b\n1,2\n" + '"x\ny",' * 600_000, "a,b\n" + "1," * 6000], ids=len
)
def test_a_row_of_too_many_cells_is_refused_by_the_limit_wherever_it_is(read, text):
    with pytest.raises(InputError, match=r"limit (is|of) 5,000"):
        read(text)


def test_a_row_that_is_too_long_is_named_by_its_line(read):
    with pytest.raises(InputError, match="line 1002, starts a row past the limit"):
        read("a,b\n" + "1,2\n" * 1000 + "1," * 2**21)


@pytest.mark.parametrize(
    "options", [{}, {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}]
)
def test_repeated_text_in_parquet_counts_at_its_full_size(tmp_path, monkeypatch, options):
    pyarrow.parquet.write_table(pyarrow.table({"a": ["x" * 100] * 2000}), tmp_path / "t", **options)
    assert read_table(tmp_path / "t").texts("a").to_pylist() == ["x" * 100] * 2000
    monkeypatch.setattr("torch_moo.tables.formats._file.MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="uncompressed"):
        read_table(tmp_path / "t")


def test_parquet_keeps_its_columns_in_order_beside_lists_and_repeated_names(tmp_path):
    columns = [["p"], [[1]], [2], ["q"]]
    pyarrow.parquet.write_table(pyarrow.table(columns, names=list("abca")), tmp_path / "t")
    table = read_table(tmp_path / "t")
    assert [table.texts(name)[0].as_py() for name in table.names] == ["p", "", "2", "q"]


@pytest.mark.parametrize("row", ["1,2,0", "1,0,x", "{1 2}"])
def test_an_arff_value_that_breaks_its_declaration_is_named_by_its_line(read, row):
    head = "@relation r\n@attribute sex {0,1}\n@attribute campus {0,1}\n@attribute age real\n"
    with pytest.raises(InputError, match=r"value.* at line 7"):
        read(f"{head}@data\n0,0,0\n{row}\n")
