"""The notebooks and the examples in the docs. Run them with `pytest -m manual`."""

import re
import shlex

import pytest
from support import ROOT

from hbvjax.cli.app import run

pytestmark = pytest.mark.manual

BLOCK = re.compile(r"(?:<!-- (file|append): (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


LONG_FITS = ("command-line.md", "stochastic.md", "uncertainty.md")
SLOW_NOTEBOOKS = ("gwo_against_gradients", "learning_a_rate")
# What a page states in words, and the command whose output must round to it.
FIGURES = {
    "tutorial.md": {"analyse": ["1.4994"]},
    "delays.md": {"analyse": ["2.2648"]},
    "fractional.md": {"analyse": ["2.5294"]},
    "stochastic.md": {"analyse": ["0.1111"]},
    "uncertainty.md": {"intervals": ["0.72", "1.98"]},  # the estimate is on a flat ridge
}


def is_among(figure, output):
    digits = len(figure.partition(".")[2])
    numbers = re.findall(r"\d+\.\d+", output)
    return any(f"{float(number):.{digits}f}" == figure for number in numbers)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.optimised] * (page.name in LONG_FITS))
        for page in PAGES
        if re.search("```(sh|python)", page.read_text("utf-8"))
    ],
    ids=lambda p: p.name,
)
@pytest.mark.warns("reconstructed_data")
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    content, names, outputs = page.read_text("utf-8"), {"__name__": "__main__"}, {"python": ""}
    for action, name, language, text in BLOCK.findall(content):
        if action:
            with (tmp_path / name).open("a", encoding="utf-8") as file:
                file.write(text)
        elif language == "sh":
            for program, *arguments in map(shlex.split, text.splitlines()):
                status, printed = run(arguments), capsys.readouterr()
                assert (program, status) == ("hbvjax", 0), printed.err
                outputs[arguments[0]] = printed.out
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
            outputs["python"] += capsys.readouterr().out
    for command, figures in FIGURES.get(page.name, {}).items():
        for figure in figures:
            assert figure in content and is_among(figure, outputs[command]), outputs[command]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.exhaustive] * (path.stem in SLOW_NOTEBOOKS))
        for path in sorted(ROOT.glob("experiments/notebooks/*.ipynb"))
    ],
    ids=lambda p: p.stem,
)
def test_the_notebook_runs_and_draws(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=240)
    shown = {
        kind
        for cell in notebook.cells
        for out in cell.get("outputs", [])
        for kind in out.get("data", {})
    }
    assert "image/png" in shown


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", one.lower()).replace(" ", "-") for one in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_to_sections_lead_to_a_heading(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
        assert anchor in anchors(page.parent / target if target else page), (target, anchor)


def test_the_words_of_the_implementation_stay_on_its_two_pages():
    pattern = re.compile(r"\b(?:tile|member|program)s?\b", re.IGNORECASE)
    using = {page.name for page in PAGES if pattern.search(page.read_text("utf-8"))}
    assert using == {"architecture.md", "performance.md"}


def test_the_files_that_the_architecture_names_exist():
    files = [path.as_posix() for path in ROOT.glob("[dhte]*/**/*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert named and [n for n in named if not any(one.endswith(f"/{n}") for one in files)] == []
