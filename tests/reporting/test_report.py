import csv
import json
import re
import subprocess
import zipfile
from xml.etree import ElementTree

import pytest
from support import EXAMPLES, case, program, write_model

import hbvjax
from hbvjax.expressions.printing.prose import runs_latex
from hbvjax.reporting.chapters import control, statement, thresholds
from hbvjax.reporting.section import Paragraph, Section
from hbvjax.reporting.study import Study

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
    uncertain = {{ price = "gamma(4, 1)" }}
    economics = {{ cost = "price*u*I", burden = "I", willingness = 2, note = '{HOSTILE}' }}
    targets = {{ '{HOSTILE}' = "I < at(I, 2)" }}
    scenarios = {{ '{HOSTILE}' = {{ u = "0.5 over 2" }}, "=1+1" = {{ u = 0 }} }}
    [parameters]
    price = 4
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
    assert "Does not apply" not in page and "No formulae" not in page and "<script" not in page
    for stem in (
        "diagram",
        "sensitivity",
        "fit-data",
        "profile-intervals",
        "control-comparison",
        "decision-tornado",
    ):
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
    for name in ("diagram", "r0", "derivation-next-generation", "derivation-control"):
        assert r"\text{\textless{}script\textgreater{}" in (folder / f"{name}.tex").read_text(
            "utf-8"
        )


@pytest.mark.long
def test_the_word_file_has_equations_and_the_users_text_intact(folder):
    with zipfile.ZipFile(folder / "report.docx") as file:
        body = ElementTree.fromstring(file.read("word/document.xml"))
        assert sum(name.endswith(".png") for name in file.namelist()) > 10
    text = "".join(body.itertext())
    equations = ["".join(one.itertext()) for one in body.iterfind(".//{*}oMath")]
    assert HOSTILE in text and "=1+1" in text and r"\mathcal" not in text
    assert any("<script>{$\\x" in one for one in equations) and len(body.findall(".//{*}f")) > 5


@pytest.mark.exhaustive
def test_one_flag_moves_every_section_to_the_estimates(folder, tmp_path):
    model, fit = hbvjax.load(folder.parent / "model.toml"), hbvjax.load_fit(folder / "fit.json")
    moved = (
        hbvjax.report(model, tmp_path, fit=fit, estimates=True)
        .with_suffix(".tex")
        .read_text("utf-8")
    )
    stated = (folder / "report.tex").read_text("utf-8")
    assert f"At the stated values, $R_{{0}}$ = {1.7 / 0.45:.4g}" in stated
    assert f"At the estimates, $R_{{0}}$ = {fit.parameters['β'] / 0.45:.4g}, so" in moved
    assert "stated values" not in moved and "estimated" in (tmp_path / "parameters.csv").read_text(
        "utf-8"
    )
    assert json.loads((tmp_path / "report.json").read_text("utf-8"))["settings"]["estimates"]
    with pytest.raises(hbvjax.InputError, match="other values of gamma"):
        hbvjax.report(model.replace(gamma=0.5), tmp_path, fit=fit, estimates=True)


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
    assert page.count("Does not apply") == 7 and "no infected compartments" in page


def written(chapter, model):
    study = Study(model, None, None, 0, "auto")
    section = Section("", study.names)
    chapter(study, section)
    prose = [one for one in (*section.findings, *section.blocks) if isinstance(one, Paragraph)]
    return section, " ".join(runs_latex(one.runs) for one in prose)


def test_estimates_need_data(typed, tmp_path):
    model = typed('compartments = { y = 1 }\nequations = { y = "-y" }')
    with pytest.raises(hbvjax.InputError, match="no data to fit"):
        hbvjax.report(model, tmp_path / "out", estimates=True)
    assert not (tmp_path / "out").exists()


def test_events_and_the_period_are_stated():
    section, text = written(statement.equations, hbvjax.load(EXAMPLES / "pulse_vaccination.toml"))
    assert "at time 0.3, and then at intervals of 1" in text and "a period of 1." in text
    assert [one.left.latex for one in section.blocks[-2].displays] == ["{S}^{+}", "{R}^{+}"]


@pytest.mark.long
def test_each_strain_has_its_number_among_the_findings():
    model = case("coinfection")
    text = written(thresholds.reproduction, model)[1]
    numbers = hbvjax.analyse(model).reproduction_numbers
    assert len(numbers) > 1 and all(f"{one.r0:.4g} for" in text for one in numbers)


@pytest.mark.exhaustive
@pytest.mark.warns("infeasible")
def test_constraints_are_stated_with_how_they_came_out(typed):
    limits = 'constraints = ["I <= 200"], terminal_constraints = ["integral(u) <= 9"], horizon'
    section, text = written(
        control.control, typed(MODEL.replace("horizon", limits).split("[fit]")[0])
    )
    assert re.search(r"At all times, \$I \\leq 200\$\. At the end, \$\\int u", text)
    assert section.blocks[-1].table["kept"].tolist() == [True, True]
