"""A search over whole runs."""

import json
import math
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_moo
from torch_moo import InputError
from torch_moo.optim.tuning._search import centred, proposals

STORED = Path(__file__).parents[1] / "fixtures" / "tune_v1.json"
tune = partial(torch_moo.tune, progress=False)


def shrinkage(wrap, best=0.1, unit=1.0, has_goal=False, log=None, **options):
    """The minimum is at 1 / (1 + ratio). The metric has no gradient, and wants a ratio of best."""
    x = torch.zeros((), requires_grad=True)
    if has_goal:
        options["goal"] = lambda: (x - 1 / (1 + best)) ** 2
    opt = wrap(torch.optim.Adam([x], lr=0.1, betas=(0.5, 0.9)), **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 80)
    for _ in range(80):
        opt.zero_grad()
        opt.backward({"fit": (x - 1) ** 2, "penalty": unit * x**2})
        opt.step()
        schedule.step()
    if log is not None:
        log.append((opt, x.item(), torch.rand(()).item()))
    return abs(math.log(max(1 / x.item() - 1, 1e-9) / best))


@pytest.mark.parametrize("has_goal", [False, True])
@pytest.mark.parametrize(("best", "unit"), [(0.01, 1.0), (0.1, 1e3), (5.0, 1e-3)])
def test_six_runs_find_the_ratio_of_the_closed_form_in_any_unit(best, unit, has_goal):
    found = tune(partial(shrinkage, best=best, unit=unit, has_goal=has_goal))
    assert [run.method for run in found.runs] == ["your sum", "Balanced", *["search"] * 4]
    assert found.best.value < math.log(2.5)
    if found.best.method == "search":
        assert best / 2.5 < unit * found.weights["penalty"] / found.weights["fit"] < 2.5 * best


def test_without_a_goal_the_first_loss_is_searched_against_all_the_others():
    def train(wrap):
        x = torch.zeros((), requires_grad=True)
        opt = wrap(torch.optim.Adam([x], lr=0.1, betas=(0.5, 0.9)))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 80)
        for _ in range(80):
            opt.zero_grad()
            opt.backward({"fit": (x - 1) ** 2, "a": 10 * x**2, "b": 10 * x**2, "c": 1e-4 * x**2})
            opt.step()
            schedule.step()
        return abs(x.item() - 0.9)

    assert tune(train).best.value < 0.1  # The sum's minimum is at 0.05.


def test_the_first_runs_are_the_users_sum_and_balanced_and_wrap_repeats_the_best():
    found = tune(shrinkage)
    values = [shrinkage(wrap) for wrap in (torch_moo.WeightedSum, torch_moo.Balanced, found.wrap)]
    assert values == [found.runs[0].value, found.runs[1].value, min(r.value for r in found.runs)]


def test_maximize_is_the_mirror_image():
    lowest, highest = tune(shrinkage), tune(lambda wrap: -shrinkage(wrap), maximize=True)
    assert highest.weights == lowest.weights


def test_runs_share_their_seed_and_limits_hold_in_each():
    log = []

    def train(wrap):
        x = torch.zeros(3, requires_grad=True)
        opt = wrap(torch.optim.Adam([x], lr=0.02), limits={"size": 0.25})
        for _ in range(300):
            opt.zero_grad()
            a, b = (x - 1).square().sum(), (x[:2] - torch.tensor([2, -1])).square().sum()
            opt.backward({"a": a, "b": b, "size": x.square().sum()})
            opt.step()
        log.append((opt.summary().recent["size"], torch.rand(()).item()))
        return a.item()

    tune(train, runs=3)
    sizes, draws = zip(*log, strict=True)
    assert len(set(draws)) == 1
    assert 0.15 < min(sizes) <= max(sizes) < 0.27  # With no limit it would be near 3.


@pytest.mark.parametrize("number", [0, 1, 2])
@pytest.mark.parametrize("how", ["raises", "nan", "-inf"])
def test_a_run_that_diverges_is_the_worst_and_the_search_goes_on(number, how):
    counts = iter(range(9))

    def train(wrap):
        if next(counts) != number:
            return shrinkage(wrap)
        x = torch.ones((), requires_grad=True)
        opt = wrap(torch.optim.SGD([x], lr=0))
        for factor in (1, math.nan if how == "raises" else 1):
            opt.zero_grad()
            opt.backward({"fit": factor * x, "penalty": 2 * x})
            opt.step()
        return float(how)

    found = tune(train)
    assert [math.isnan(run.value) for run in found.runs] == [k == number for k in range(6)]
    assert found.best is not found.runs[number]
    assert "diverged" in str(found).splitlines()[1 + number]


@pytest.mark.parametrize("stop", [0, 1, 2, 4])
def test_a_killed_search_goes_on_as_if_unbroken_and_can_be_extended(stop, tmp_path):
    storage, log = tmp_path / "new" / "search.json", []

    def train(wrap):
        if len(log) == stop:
            log.append(None)
            raise KeyboardInterrupt
        return shrinkage(wrap, log=log)

    with pytest.raises(KeyboardInterrupt):
        tune(train, storage=storage)
    assert len(tune(train, storage=storage).runs) == 6
    assert tune(train, runs=8, storage=storage).runs == tune(shrinkage, runs=8).runs
    assert len(log) == 9
    assert len({entry[2] for entry in log if entry}) == 1


def test_a_stored_search_of_version_1_opens_whole_and_goes_on(tmp_path):
    saved = json.loads(STORED.read_text())["runs"]
    found = tune(shrinkage, runs=4, storage=shutil.copy(STORED, tmp_path))
    assert [run._asdict() for run in found.runs[:3]] == saved
    assert found.runs[3].weights not in [run["weights"] for run in saved]


def of_other_losses(text):
    first = {"method": "your sum", "weights": {"a": 1.0, "b": 1.0}, "value": 1.0}
    return json.dumps(json.loads(text) | {"runs": [first]}, indent=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:40], "damaged"),
        (lambda text: "[]", "not written by tune"),
        (lambda text: text.replace('"format": 1', '"format": 9'), "Upgrade torch_moo"),
        (lambda text: text.replace("false", "true"), "maximize=True"),
        (of_other_losses, "another storage"),
    ],
)
def test_a_storage_that_does_not_fit_is_refused_and_keeps_its_runs(change, message, tmp_path):
    (file := tmp_path / "search.json").write_text(text := change(STORED.read_text()))
    with pytest.raises(InputError, match=message):
        tune(shrinkage, storage=file)
    assert file.read_text().strip() == text.strip()


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        (lambda wrap: 1.0, {}, "took no step"),
        (lambda wrap: shrinkage(wrap) and None, {}, "must return one number"),
        (lambda wrap: shrinkage(wrap) * math.nan, {"runs": 2}, "Every run diverged"),
        (shrinkage, {"runs": 1}, "at least 2"),
    ],
)
def test_a_search_that_cannot_work_is_refused(train, options, message):
    with pytest.raises(InputError, match=message):
        tune(train, **options)


def test_progress_the_table_and_the_plot_show_every_run(capsys, tmp_path):
    found = torch_moo.tune(shrinkage, runs=3)
    assert [line[:10] for line in capsys.readouterr().err.splitlines()] == [
        f"Run {number} of 3" for number in (1, 2, 3)
    ]
    header, *rows = str(found).splitlines()
    assert header.split() == ["run", "method", "fit", "penalty", "value"]
    assert [row.endswith("best") for row in rows] == [run is found.best for run in found.runs]
    (axes,) = found.plot(tmp_path / "search.png").axes
    assert [line.get_ydata()[0] for line in axes.lines] == [run.value for run in found.runs]


@given(st.lists(st.floats(-6, 6), min_size=2, max_size=4))
def test_with_enough_runs_the_search_reaches_the_minimum_of_a_bowl(centre):
    centre = centred(np.array(centre))
    results = [(0 * centre, centre @ centre)]
    for _, point in zip(range(120), proposals(results, 0 * centre), strict=False):
        results.append((point, np.square(point - centre).sum()))
    assert min(error for _, error in results) < 0.25
