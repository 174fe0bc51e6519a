"""One table gives the same predictions, however it was saved."""

import datetime

import numpy as np
import pandas as pd
import pytest

openpyxl = pytest.importorskip("openpyxl")
pyreadstat = pytest.importorskip("pyreadstat")


def generate(seed, rows=120):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "debt": rng.integers(1, 1200, rows) / 1000,
            "pay": rng.integers(-50_000, 900_000, rows) / 100,
            "born": np.datetime64("1945-01-01") + rng.integers(20_000, size=rows),
            "start": [datetime.time(*clock) for clock in rng.integers((24, 60), size=(rows, 2))],
            "owner": rng.random(rows) < 0.5,
            "tax": rng.choice([0.07, 0.19, 0.055], rows),
            "town": rng.choice(["Ayr", "Bath", "Hull"], rows),
            "sex": rng.choice(["f", "m"], rows),
        }
    )
    table["born"] = table.born.dt.date
    signal = table.pay / 3000 - 3 * table.debt + table.owner + rng.normal(size=rows)
    return table.assign(approved=np.where(signal > 0, "yes", "no"))


def as_shown(table, european=False):
    """The text that a spreadsheet shows, and so saves as CSV."""
    marks = str.maketrans(".,", ",." if european else ".,")
    money = "{:,.2f} €" if european else "${:,.2f}"
    return table.assign(
        debt=[f"{value:.1%}".translate(marks) for value in table.debt],
        tax=[f"{value:.1%}".translate(marks) for value in table.tax],
        pay=[
            ("({})" if v < 0 else "{}").format(money.format(abs(v))).translate(marks)
            for v in table.pay
        ],
        born=[f"{day:%d.%m.%y}" if european else f"{day:%m/%d/%y}" for day in table.born],
        start=[f"{time:%H:%M}" if european else f"{time:%I:%M %p}" for time in table.start],
        owner=np.where(table.owner, "TRUE", "FALSE"),
    )


def workbook(table, path):
    book = openpyxl.Workbook()
    for row in [list(table), *table.to_numpy().tolist()]:
        book.active.append(row)
    for column, shown in {"A": "0.0%", "B": "$#,##0.00", "C": "mm/dd/yy", "F": "0.0%"}.items():
        for cell in book.active[column]:
            cell.number_format = shown
    book.save(path)


def spss(table, path, **options):
    """SPSS holds 45 in a cell that it shows as 45%."""
    percentages = {name: (100 * table[name]).round(1) for name in ("debt", "tax")}
    shown = dict.fromkeys(percentages, "PCT6.1")
    pyreadstat.write_sav(table.assign(**percentages), path, variable_format=shown, **options)


def coded(write):
    """With numbers for truth values, and value labels for the towns."""

    def save(table, path):
        codes, towns = pd.factorize(table.town)
        numbers = table.assign(town=codes, owner=table.owner * 1)
        write(numbers, path, variable_value_labels={"town": dict(enumerate(towns))})

    return save


FORMATS = {
    "csv": lambda t, path: as_shown(t).to_csv(path, index=False),
    "european": lambda t, path: as_shown(t, True).to_csv(path, index=False, sep=";"),
    "xlsx": workbook,
    "parquet": lambda t, path: t.astype({"debt": "float32", "tax": "float32"}).to_parquet(path),
    "json": lambda t, path: t.to_json(path, orient="records", date_format="iso"),
    "jsonl": lambda t, path: as_shown(t).to_json(path, orient="records", lines=True),
    "dta": coded(pyreadstat.write_dta),
    "sav": coded(spss),
    "xpt": lambda t, path: pyreadstat.write_xport(t.assign(owner=t.owner * 1), path),
}


@pytest.mark.parametrize(("seed", "trained_on"), list(enumerate(["european", "xlsx", "dta"])))
def test_every_format_gives_the_same_model_and_predictions(
    fair, command, tmp_path, seed, trained_on
):
    for name, save in FORMATS.items():
        save(generate(seed), tmp_path / name)
    flags = ("--categorical", "tax", "--population", 2, "--iterations", 4)
    runs = {name: tmp_path / f"run-{name}" for name in ("csv", trained_on)}
    for name, run in runs.items():
        assert "approved: positive" in fair(tmp_path / name, run, *flags).out
    expected = command("predict", runs["csv"], tmp_path / "csv", "--point", 0).table
    assert expected.score.nunique() > 100
    for name in FORMATS:
        outcome = command("predict", runs[trained_on], tmp_path / name, "--point", 0)
        assert outcome.table.equals(expected) and "warning" not in outcome.err, name
