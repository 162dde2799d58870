import csv
import subprocess

import pytest
from support import program, write_model

import hbvjax

HOSTILE = r"<script>alert(1)</script> a_b & 50% $\frac{$ \input{x} 中"
MODEL = rf"""
    name = '{HOSTILE}'
    time_unit = "$\\day$"
    end = 15
    infected = ["I"]
    compartments = {{ S = 762, I = 1, Récupéré = 0 }}
    flows = [
        {{ from = "S", to = "I", rate = "β*S*I/763", infection = true, name = "<b>" }},
        {{ from = "I", to = "Récupéré", rate = "(gamma + u)*I" }},
    ]
    control = {{ horizon = 10, cost = "I + 100*u^2", bounds = {{ u = [0, 1] }} }}
    [parameters]
    "β" = {{ value = 1.7, meaning = '{HOSTILE}', source = "=1+1", symbol = '<script>{{$\x' }}
    gamma = {{ value = 0.45, source = "[1] * @cmd" }}
    u = {{ value = 0, range = [0, 1] }}
    [fit]
    data = "data.csv"
    observe = {{ "=1+1" = "I", '{HOSTILE}' = "Récupéré" }}
    free = {{ "β" = [0.5, 3] }}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    (root / "data.csv").write_text(
        f"t,=1+1,{HOSTILE}\n2,9,4\n4,90,35\n6,290,230\n8,200,480\n", "utf-8"
    )
    return hbvjax.report(hbvjax.load(write_model(root, MODEL)), root / "out").parent


@pytest.mark.long
def test_every_section_applies_and_has_its_files(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert "Does not apply" not in page and "No closed form" not in page and "<script" not in page
    for stem in ("diagram", "sensitivity", "fit-data", "profile-intervals", "control-comparison"):
        assert (folder / f"{stem}.pdf").exists() and (folder / f"{stem}.png").exists()
    assert {path.stem for path in folder.glob("*.csv")} <= {
        path.stem for path in folder.glob("*.tex")
    }


@pytest.mark.long
def test_no_cell_of_a_csv_is_a_formula(folder):
    cells = [
        c
        for path in folder.glob("*.csv")
        for row in csv.reader(path.read_text("utf-8").splitlines())
        for c in row
    ]
    assert "'=1+1" in cells and not any(cell.startswith(("=", "@", "+")) for cell in cells)


@pytest.mark.long
def test_the_latex_compiles_with_the_users_text_intact(folder):
    command = [
        program("pdflatex"),
        "-interaction=nonstopmode",
        "-halt-on-error",
        "-no-shell-escape",
    ]
    done = subprocess.run([*command, "report.tex"], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stdout[-1500:]
    assert r"a\_b \& 50\%" in (folder / "parameters.tex").read_text("utf-8")


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.long
def test_the_page_opens_offline_without_errors(folder, width):
    from playwright.sync_api import sync_playwright

    problems, url = [], (folder / "report.html").as_uri()
    browser_path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
        for event in ("console", "pageerror", "requestfailed", "dialog"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda request: request.url == url or problems.append(request))
        page.goto(url)
        assert page.inner_text("h1") == HOSTILE
        assert "<script>{$\\x" in page.text_content("#section-2")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") > 10
        browser.close()
    assert problems == []


def test_a_section_that_does_not_apply_says_why(typed, tmp_path):
    model = typed('compartments = { y = 1 }\nequations = { y = "-y" }')
    page = hbvjax.report(model, tmp_path / "out").read_text("utf-8")
    assert page.count("Does not apply") == 6 and "no infected compartments" in page
