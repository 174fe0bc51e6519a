import contextlib
import io
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from torch_moo.cli import main

BANDS = ["<b>low", "middle", "top"]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


@pytest.fixture(autouse=True)
def unpainted(request, monkeypatch):
    """Only the shared runs paint their plots. The pages' tests, whose runs are odd, make them."""
    if "show" not in request.fixturenames and "plotted" not in request.fixturenames:
        monkeypatch.setattr("torch_moo.runs.fair._command.plot_trade_off", lambda summary: None)
    for name in ("fair", "run"):
        monkeypatch.setattr(f"torch_moo.runs.{name}._command.to_png", lambda figure: b"\x89PNG")


@pytest.fixture
def plotted():
    """Asks for the plot of a fair run to be made."""


@pytest.fixture(scope="session")
def command():
    def command(*arguments):
        out, err = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("always", UserWarning)
            status = main(list(map(str, arguments)))
        return Outcome(status, out.buffer.getvalue().decode(), err.getvalue())

    return command


@pytest.fixture(scope="session")
def loans():
    """Makes a table in which income depends on sex, and the decision on income and rating."""

    def loans(seed=0, rows=1000):
        rng = np.random.default_rng(seed)
        male = rng.integers(2, size=rows)
        income, rating = rng.normal(size=rows) + 1.5 * male, rng.normal(size=rows)
        approved = income + rating + rng.normal(size=rows) / 2 > 1
        return pd.DataFrame(
            {
                "id": np.arange(rows) + 100,
                "age": rng.integers(18, 70, rows),
                "income": (40_000 + 9000 * income).round(2),
                "rating": rating.round(2),
                "town": rng.choice(["Ayr", "Bath", "Köln"], rows),
                "sex": np.array(["female", "male"])[male],
                "approved": np.where(approved, "yes", "no"),
            }
        )

    return loans


@pytest.fixture(scope="session")
def fair(command):
    """Saves a frame beside ``out``, and trains briefly on it."""

    def fair(data, out, *flags, target="approved", sensitive="sex"):
        if isinstance(data, pd.DataFrame):
            frame, data = data, out.with_suffix(".csv")
            frame.to_csv(data, index=False)
        quick = ("--population", 8, "--iterations", 25, "--lr", 0.4)
        task = ("--target", target, "--sensitive", sensitive)
        return command("fair", data, *task, "--out", out, *quick, *flags)

    return fair


@pytest.fixture(scope="session")
def run(fair, loans, tmp_path_factory):
    """A run folder, beside its data in run.csv and its test rows in test.csv."""
    folder = tmp_path_factory.mktemp("a folder") / "run"
    loans(1).to_csv(folder.parent / "test.csv", index=False)
    outcome = fair(loans(), folder, "--test", folder.parent / "test.csv")
    assert (outcome.status, outcome.err) == (0, "")
    return folder


@pytest.fixture(scope="session")
def staff(loans):
    """Makes the same table, with a number and three classes in the place of the decision."""

    def staff(seed=0, rows=1000):
        frame = loans(seed, rows).drop(columns=["id", "approved"])
        luck = np.random.default_rng([seed, 1]).normal(size=rows)
        frame["pay"] = (frame.income + 9000 * frame.rating + 4000 * luck).round()
        frame["band"] = pd.cut(frame.pay, [-np.inf, 40e3, 53e3, np.inf], labels=BANDS)
        return frame.assign(weight=1 + np.arange(rows) % 3)

    return staff


def staff_run(fair, staff, folder, target, *flags, rows=2000):
    staff(1).to_csv(folder / "test.csv", index=False)
    flags = ("--test", folder / "test.csv", "--features", "income,rating,town", *flags)
    outcome = fair(staff(0, rows), folder / "run", *flags, "--confidence", 0.9, target=target)
    assert (outcome.status, outcome.err) == (0, "")
    return folder / "run"


@pytest.fixture(scope="session")
def pay_run(fair, staff, tmp_path_factory):
    flags = ("--criterion", "mean_parity", "--max-gap", 3000)
    return staff_run(fair, staff, tmp_path_factory.mktemp("pay"), "pay", *flags)


@pytest.fixture(scope="session")
def band_run(fair, staff, tmp_path_factory):
    """2,000 rows are too near the least that can show this bound, and fail on some machines."""
    folder = tmp_path_factory.mktemp("band")
    return staff_run(fair, staff, folder, "band", "--max-gap", 0.2, rows=4000)
