"""report.html in headless Chromium, and users' text in every output."""

import csv
import re
import shlex
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from torch_moo.runs import load

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]
GROUPS = {"female": "</script><img src=x onerror=alert(1)>", "male": "=1+1 $\\frac$"}
COLUMN = "@<b>$\\sex{$"


@pytest.fixture(scope="module")
def tab():
    """One page for all the tests, and what went wrong in it."""
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on PATH")
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=FLAGS).new_page()
        faults = []
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", lambda r: "report.html" in r.url or faults.append(r.url))
        yield page, faults


@pytest.fixture
def show(tab):
    """Opens a run's report. It must raise no error, open no dialog and fetch nothing."""
    page, faults = tab
    faults.clear()

    def show(folder, width=1280):
        page.emulate_media(media="null", color_scheme="light")
        page.set_viewport_size({"width": width, "height": 900})
        page.goto((folder / "report.html").as_uri())
        return page

    yield show
    assert not faults


@pytest.fixture(scope="module")
def odd_run(fair, loans, tmp_path_factory):
    frame, out = loans(), tmp_path_factory.mktemp("odd") / "run"
    frame["sex"] = frame.sex.map(GROUPS)
    frame["approved"] = frame.approved.map({"yes": "=yes()", "no": "<i>no"})
    frame = frame.rename(columns={"sex": COLUMN})
    assert fair(frame, out, "--criterion", "group_loss", sensitive=COLUMN).status == 0
    return out


def test_clicking_a_point_shows_its_rates_and_a_command_that_works(show, run, command):
    width = 1280
    page, groups = show(run, width), pd.read_csv(run / "groups.csv").query("split == 'test'")
    for point in (0, groups.point.max()):
        page.locator(f"#plot [data-point='{point}']").click(force=True)
        rates = groups[groups.point == point].iloc[:, 6:11].to_numpy().ravel()
        assert texts(page, "#groups .value") == [
            f"{r:.1%}".replace("nan%", "no rows") for r in rates
        ]
        assert f"Point {point}:" in command(*arguments_of(page.inner_text("#command"))).err
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_keys_and_the_table_choose_points_and_test_rows_show_intervals(show, run):
    page = show(run)
    page.click("summary")
    page.click("#points tbody tr:first-child")
    assert page.inner_text("#name").startswith("Point 0 (accuracy only")
    page.press("#plot", "ArrowLeft")
    assert page.inner_text("#name").split()[:2] == ["Point", "1"]
    assert page.locator("line.mark").count() == 0
    page.check("input[value=test]")
    assert page.locator("line.mark").count() == 2


def test_an_undefined_gap_is_said_to_be_so(show, fair, loans, tmp_path):
    frame = loans()
    frame.loc[:19, ["sex", "approved"]] = "other", "no"
    fair(frame, tmp_path / "run", "--criterion", "equalized_odds", "--iterations", 5)
    page = show(tmp_path / "run")
    assert "gap\tundefined\tundefined" in page.inner_text("#figures")
    assert "the gap is undefined" in page.text_content("#plot")


def test_names_stay_text_in_the_page(show, odd_run):
    page = show(odd_run, 360)
    assert page.locator("#groups td:first-child").all_inner_texts() == list(GROUPS.values())
    assert COLUMN in page.inner_text("h1")
    assert page.locator("img, b, i").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_names_stay_text_in_a_spreadsheet(odd_run, command):
    predicted = command("predict", odd_run, odd_run.with_suffix(".csv"), "--point", 0, "--keep", 6)
    texts = [predicted.out, *((odd_run / name).read_text() for name in ("front.csv", "groups.csv"))]
    cells = {cell for text in texts for row in csv.reader(text.splitlines()) for cell in row}
    assert {"'=yes()", "'" + GROUPS["male"], "'" + COLUMN} < cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


def arguments_of(command):
    words = shlex.split(command)
    return words[words.index("predict") :]


def texts(page, selector):
    return page.locator(selector).all_inner_texts()


def test_the_first_screen_says_what_is_traded_and_suggested_and_how_sure_that_is(show, run):
    page, front = show(run), pd.read_csv(run / "front.csv")
    assert texts(page, "#headlines dt") == ["What is traded", "Suggested", "How sure"]
    box = page.locator("#story").bounding_box()
    assert box["y"] + box["height"] < 700
    story, before = page.inner_text("#story") + page.inner_text("#treatment"), 0
    after = int(re.search(r"Point (\d+), the best bargain", story)[1])
    groups = pd.read_csv(run / "groups.csv").query("split == 'test'").set_index("point")
    for point in (before, after):
        female, male = groups.selection_rate[point]
        rates = f"“yes” for {female:.1%} of “female” and {male:.1%} of “male”"
        assert f"By sex, point {point} predicts {rates}" in story
    first, second = front.loc[before], front.loc[after]
    assert (
        f"{second.test_accuracy:.1%} of the rows, against {first.test_accuracy:.1%} for point 0"
        in story
    )
    assert f"about {1000 * (first.test_accuracy - second.test_accuracy):.0f} more wrong" in story
    assert f"between {second.test_gap_low:.3f} and {second.test_gap_high:.3f}" in story
    least, most = re.search(r"narrower than that of point 0, by (\S+) to (\S+)\.", story).groups()
    assert float(least) < first.test_gap - second.test_gap < float(most)
    always_no = (pd.read_csv(run.parent / "test.csv").approved == "no").mean()
    assert f"always predicts “no”, is right for {always_no:.1%}" in page.inner_text("#story")
    assert "contradict" not in story
    bars = groups.outcome_rate[before], groups.selection_rate[before], groups.selection_rate[after]
    expected = [f"{share:.1%}" for group in zip(*bars, strict=True) for share in group]
    assert texts(page, "#bars .value") == expected
    # The table's decision comes from these two columns, and income stands in for sex.
    assert set(texts(page, "#drivers .label")[:2]) == {"income", "rating"}
    income = page.locator("#drivers .label:text-is('income') + div .value").all_inner_texts()
    assert float(income[1][:-1]) < float(income[0][:-1])


def test_warnings_and_findings_name_no_flag(show, fair, loans, tmp_path):
    frame = loans(rows=120).assign(born="30.06.61", extra=1)
    frame.loc[:50, "born"] = "30.06.75"
    assert "--sensitive" in fair(frame, tmp_path / "run", "--drop", "extra", sensitive="town").err
    page = show(tmp_path / "run")
    assert len(texts(page, "#story .warning")) == 1
    assert "1961 to 1975" in page.inner_text("#findings")
    assert "--" not in page.inner_text("main").replace(page.inner_text("#command"), "")


@pytest.fixture(scope="module")
def groups_run(command, loans, tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups")
    loans(rows=90)[["rating", "town", "approved"]].to_csv(folder / "a.csv", index=False)
    data = '[data]\nfile = "a.csv"\ntarget = "approved"\ngroup = "town"\n'
    (folder / "a.toml").write_text(data + "[front]\niterations = 15\nmax_points = 12\n")
    outcome = command("run", folder / "a.toml", "--data-dir", folder, "--out", folder / "run")
    assert outcome.status == 0, outcome.err
    return folder / "run"


def test_the_run_page_names_its_axes_by_the_groups_and_can_be_clicked(show, groups_run):
    width = 360
    page, front = show(groups_run, width), pd.read_csv(groups_run / "front.csv")
    page.select_option("#up", "loss where town is Köln")
    assert {"loss where town is Ayr", "loss where town is Köln"} < set(
        page.locator("#plot text").all_text_contents()
    )
    point = front.loss_group_1.idxmax()
    page.locator(f"#plot [data-point='{point}']").click(force=True)
    assert f"town is Bath\t{front.loss_group_2[point]:#.4g}" in page.inner_text("#figures")
    assert f"front.module({point}," in page.inner_text("#usage")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


OVERLAPS = """() => {
  const boxes = (tag) => [...plot.querySelectorAll(tag)].map((e) => e.getBoundingClientRect());
  const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  return boxes("text").filter((text) => boxes(".point").some((point) => meet(text, point))).length;
}"""


@pytest.mark.parametrize(("name", "width"), [("run", 360), ("groups_run", 1280)])
def test_no_label_covers_a_point_and_the_keyboard_reaches_every_control(show, request, name, width):
    page = show(request.getfixturevalue(name), width)
    assert page.evaluate(OVERLAPS) == 0

    def tab_to(selector):
        for _ in range(20):
            page.keyboard.press("Tab")
            if page.evaluate("(s) => document.activeElement.matches(s)", selector):
                return
        pytest.fail(f"Tab does not reach {selector}")

    for selector, keys, point in [("#plot", "Home ArrowDown", 1), ("#slider", "Home", 0)]:
        tab_to(selector)
        for key in keys.split():
            page.keyboard.press(key)
        assert page.inner_text("#name").split()[1] == str(point)
    tab_to("pre")
    tab_to("#copy")
    if name == "run":
        tab_to("summary")
        page.keyboard.press("Enter")
    tab_to("#points tr:nth-child(3) button")
    page.keyboard.press("Enter")
    assert page.inner_text("#name").split()[1] == page.evaluate("document.activeElement.innerText")


@pytest.fixture(scope="module")
def audit(command, loans, tmp_path_factory):
    """Of a score that some rows lack, by two columns, where "yes" is not the favourable class."""
    folder, frame = (
        tmp_path_factory.mktemp("audit"),
        loans(rows=400).rename(columns={"approved": "late"}),
    )
    frame["risk"] = (frame.income / 9000 + frame.rating).round(2).where(frame.age >= 20)
    frame.to_csv(folder / "a.csv", index=False)
    task = "--target late --favourable no --sensitive sex,town --scores risk:5.5 --where age>=20"
    quick = "--population 6 --iterations 20 --out run"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert command("fair", "a.csv", *task.split(), *quick.split()).status == 0
    return folder / "run", frame[frame.age >= 20]


def test_an_audit_names_its_column_and_measures_every_row_with_exact_intervals(show, audit):
    page, frame = show(audit[0]), audit[1].assign(said=lambda f: f.risk >= 5.5)
    story = page.inner_text("#story")
    assert page.inner_text("h1").startswith("Audit of risk") and f"all {len(frame)} rows" in story
    wanted = (~frame.said).groupby(frame.sex).mean()
    assert (
        f"“no” to the worst-off group {np.floor(100 * wanted.min() / wanted.max()):.0f}%" in story
    )
    found = frame[frame.late == "yes"].groupby("sex").said.agg(["sum", "size"])
    cells = page.locator("#audit table").first.locator("td:nth-child(3)").all_text_contents()
    for cell, (hits, rows) in zip(cells, found.to_numpy(), strict=True):
        low, high = binomtest(hits, rows).proportion_ci()
        assert cell.startswith(f"{hits / rows:.1%}")
        assert cell.endswith(f"{100 * low:.1f}–{100 * high:.1f}, {rows} rows")
    assert ["worst off" in cell for cell in texts(page, "#audit td:nth-child(2)")[:2]] == [
        False,
        True,
    ]
    assert page.is_visible("#opaque") and "before" not in page.inner_text("#drivers-legend")


def test_each_sentence_on_groups_names_its_column_and_few_rows_tell_no_models_apart(show, audit):
    page = show(audit[0])
    sentences = re.split(r"(?<=\.)\s+", " ".join(texts(page, "#headlines dd, #treatment p")))
    on_groups = [s for s in sentences if re.search(r"\d", s) and re.search("gap|group|male”", s)]
    assert len(on_groups) > 8 and all(re.match("By (sex|town), ", s) for s in on_groups)
    assert any(re.match(r"By town, on the \d+ test rows, these rows cannot", s) for s in sentences)
    assert all(re.match(r"By \w+, on (all \d+|the \d+ test) rows, ", s) for s in on_groups)


@pytest.mark.parametrize("words", ["four-fifths", "worst[- ]off"])
def test_some_words_need_a_favourable_class(show, odd_run, run, words):
    assert not re.search(words, show(odd_run).inner_text("main"))
    assert re.search(words, show(run).inner_text("#treatment"))


def test_the_command_is_copied_and_works_where_the_page_says(show, audit, command, monkeypatch):
    page, folder = show(audit[0]), audit[0].parent
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.click("#copy")
    page.wait_for_selector("#copy:text-is('Copied')")
    assert f"in the folder “{folder.name}”" in page.inner_text("#place")
    monkeypatch.chdir(folder)
    outcome = command(*arguments_of(page.evaluate("navigator.clipboard.readText()")))
    (file,) = folder.glob("run-point-*.csv")
    assert outcome.out == "" and list(pd.read_csv(file).row) == list(audit[1].index + 1)


@pytest.mark.parametrize("name", ["run", "groups_run"])
def test_a_click_picks_the_point_of_the_tooltip_and_the_address_keeps_it(show, request, name):
    page = show(request.getfixturevalue(name), 360)
    page.locator("#plot").scroll_into_view_if_needed()
    # The two closest points overlap, and the pointer is nearer to the one that was drawn first.
    spots = np.array(page.evaluate("places"))
    distances = np.linalg.norm(spots[:, None] - spots, axis=2) + 1e3 * np.tri(len(spots))
    under, over = np.unravel_index(distances.argmin(), distances.shape)
    box = page.locator("#plot").bounding_box()
    x, y = (0.8 * spots[under] + 0.2 * spots[over] + [box["x"], box["y"]]).round().tolist()
    page.mouse.move(x, y)
    tooltip = page.evaluate("([x, y]) => document.elementFromPoint(x, y).textContent", [x, y])
    page.mouse.click(x, y)
    assert page.inner_text("#name") == tooltip
    assert page.url.endswith(f"#point={tooltip.split()[1]}")
    page.evaluate("location.hash = '#point=2'")
    page.reload()
    assert page.inner_text("#name").split()[1] == "2"


UNPAINTED = """() => [...document.querySelectorAll(".bar, .key, .box")].filter((e) => {
  const style = getComputedStyle(e);
  return style.borderTopStyle === "none" || !parseFloat(style.borderTopWidth);
}).length"""


def test_on_a4_without_backgrounds_bars_keys_and_all_columns_survive(show, audit, tmp_path):
    page = show(audit[0])
    page.pdf(path=tmp_path / "a.pdf", format="A4", print_background=False)
    page.emulate_media(media="print", color_scheme="dark")
    page.set_viewport_size({"width": 700, "height": 1000})  # A4, less its margins.
    assert page.locator(".bar").count() > 10 and page.evaluate(UNPAINTED) == 0
    edges = (
        "[...document.querySelectorAll('td, .basis, #plot')].map((e) => "
        "e.getBoundingClientRect().right)"
    )
    assert max(page.evaluate(edges)) <= 700 and page.is_hidden("#copy")
    assert page.evaluate("getComputedStyle(document.body).color") == "rgb(28, 32, 36)"
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext on PATH")
    printed = subprocess.check_output(["pdftotext", tmp_path / "a.pdf", "-"], text=True)
    assert all(text in printed for text in ("precision", "worst off", "test ratio", "as it stands"))


def test_a_number_is_shown_in_its_unit_with_each_groups_distribution(show, pay_run, command):
    page, test = show(pay_run), pd.read_csv(pay_run.parent / "test.csv")
    point = int(page.inner_text("#name").split()[1])
    numbers = [test.pay]
    for shown in (0, point):
        written = command("predict", pay_run, pay_run.parent / "test.csv", "--point", shown)
        numbers.append(written.table.prediction)
    errors = [np.sqrt(np.mean((predicted - test.pay) ** 2)) for predicted in numbers]
    assert f"error of {errors[2]:,.0f}, against {errors[1]:,.0f}" in page.inner_text("#story")
    parts = [values[test.sex == sex] for sex in ("female", "male") for values in numbers]
    assert texts(page, "#bars .value")[:6] == [f"{part.mean():,.0f}" for part in parts]
    drawn = [box.bounding_box() for box in page.locator("#bars .box").all()]
    quartiles = np.ravel([part.quantile([0.25, 0.75]) for part in parts])
    edges = np.ravel([(box["x"], box["x"] + box["width"]) for box in drawn])
    assert np.corrcoef(edges, quartiles)[0, 1] > 0.999
    assert page.evaluate(UNPAINTED) == 0 and "four-fifths" not in page.inner_text("main")
    assert "Equal means allow" in page.inner_text("main")


def test_each_of_several_classes_has_its_bars_and_all_fit_on_paper(show, band_run):
    page, groups = show(band_run), pd.read_csv(band_run / "groups.csv").query("split == 'test'")
    chosen = groups[groups.point == int(page.inner_text("#name").split()[1])]
    rates = chosen.filter(like="selection_rate_").to_numpy().T.ravel()
    assert texts(page, "#bars .value")[2::3] == [f"{rate:.1%}" for rate in rates]
    assert texts(page, "#bars h3")[0].startswith("How often “<b>low”")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 1000})
    assert page.evaluate("document.documentElement.scrollWidth") <= 700


def test_a_bound_is_drawn_and_each_point_is_marked_as_meeting_it_or_not(show, band_run):
    page, model = show(band_run), load(band_run)
    front, spots = model.front_, np.array(page.evaluate("places"))
    to_gap = np.polyfit(spots[:, 0], front.val_gap, 1)
    drawn = float(page.get_attribute("#plot .bound", "x1"))
    assert np.polyval(to_gap, drawn) == pytest.approx(0.2, abs=1e-4)
    met, unmet = (
        [int(c.get_attribute("data-point")) for c in page.locator(f"#plot .point.{kind}").all()]
        for kind in ("met", "unmet")
    )
    assert sorted(met + unmet) == list(front.index) and 0 in unmet
    assert front.val_accuracy[met].max() == front.val_accuracy[model.point_]
    story = page.inner_text("#story")
    assert f"the {len(met)} points (of {len(front)})" in story
    assert "of 100 tables like this one, at most about 10 give a model that breaks" in story
    assert page.is_visible("#margin") and page.is_hidden("#unmet")
    page.press("#plot", "Home")
    assert "not shown to have a gap of at most 0.2" in page.inner_text("#unmet")


def test_after_a_refusal_no_point_is_chosen_and_the_advice_is_shown(show, fair, loans, tmp_path):
    outcome = fair(loans(rows=600), tmp_path / "run", "--min-ratio", 0.99)
    page = show(tmp_path / "run")
    advice = outcome.err.splitlines()[-1].removeprefix("torch-moo: ")
    assert "nearest bound" in advice and advice in page.inner_text("#story")
    assert not re.search("(?i)chosen", page.inner_text("main") + outcome.out)
    assert page.locator("#plot .met").count() == 0 and page.locator("#plot .bound").count() == 1
    assert "ratio between the groups" in page.text_content("#plot")


def test_test_rows_that_contradict_the_suggestion_are_said_to(show, fair, loans, tmp_path):
    """There the rating, on which a fair model relies, is what differs between the groups."""
    test = loans(1).drop(columns="id")
    shift = (test.sex == "male") * 1.5
    test.assign(rating=test.rating + shift, income=test.income - 9000 * shift).to_csv(
        tmp_path / "test.csv", index=False
    )
    outcome = fair(loans(), tmp_path / "run", "--test", tmp_path / "test.csv")
    for text in (show(tmp_path / "run").inner_text("#story"), " ".join(outcome.out.split())):
        assert re.search(r"contradict the suggestion: there, point \d+ is no fairer", text)


def test_the_curves_of_a_number_are_those_whose_distance_is_the_gap(show, fair, staff, tmp_path):
    fair(staff(0, 2000), tmp_path / "run", "--features", "income,rating", target="pay")
    page, model = show(tmp_path / "run"), load(tmp_path / "run")
    assert page.locator("#curves figure polyline").count() == 4
    for mark, point in zip(page.locator("#curves .widest").all(), (0, model.point_), strict=True):
        height = (float(mark.get_attribute("y2")) - float(mark.get_attribute("y1"))) / 120
        assert height == pytest.approx(model.front_.test_gap[point], abs=0.03)


def test_on_a_phone_the_compared_rate_is_in_view(show, odd_run):
    page = show(odd_run, 360)
    boxes = [cell.bounding_box() for cell in page.locator("#groups td.compared").all()]
    assert len(boxes) == 2 and all(0 <= box["x"] <= 360 - box["width"] for box in boxes)
