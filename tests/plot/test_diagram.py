import itertools
import subprocess

import numpy as np
import pytest
import sympy
from generated.models import disguised
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from support import EXAMPLES, SIR, case, program

import hbvjax
from hbvjax.model.groups import as_shown
from hbvjax.models import BUILT_IN
from hbvjax.plot.diagram.arrows import ArrowKind, arrows_of
from hbvjax.plot.diagram.composition import scene_of
from hbvjax.plot.diagram.drawing import draw_scene, size_of
from hbvjax.plot.diagram.layers import untangled
from hbvjax.structure.as_symbols import in_symbols

FILES = [path for path in sorted(EXAMPLES.glob("*.toml")) if "derivation" not in path.name]
HOSTILE = r"""
    infected = ["I"]
    compartments = { S = 9, I = 1, "Récupéré" = 0 }
    flows = [
        { from = "S", to = "I", rate = "b*S*I", infection = true },
        { from = "I", to = "Récupéré", rate = "(g + h)*I" },
    ]
    [parameters]
    b = { value = 1, symbol = 'a_b & 50% $\x{' }
    g = { value = 1, symbol = '<script>' }
    h = { value = 1, symbol = '=1+1' }
"""


def overlaps(scene):
    """As drawn: by the extent of each text, and points all along each arrow."""
    # Finely, since an older matplotlib counts a few blank pixels as part of a formula.
    figure = Figure(figsize=size_of(scene), dpi=500, layout="constrained")
    ax = draw_scene(scene, figure.add_subplot())
    figure.draw_without_rendering()
    shapes = [p for p in ax.patches if isinstance(p, FancyBboxPatch) and p.get_fill()]
    boxes = [shape.get_window_extent().padded(-7.5) for shape in shapes]
    texts = [text.get_window_extent().padded(-1.5) for text in ax.texts]
    solid = boxes + texts[len(boxes) :]
    found = [pair for pair in itertools.combinations(solid, 2) if pair[0].overlaps(pair[1])]
    for arrow in (p for p in ax.patches if isinstance(p, FancyArrowPatch)):
        curves = (curve for curve, _ in arrow.get_path().iter_bezier())
        points = ax.transData.transform(np.vstack([c(np.linspace(0, 1, 200)) for c in curves]))
        found += [(arrow, one) for one in solid if one.count_contains(points)]
    return found + [t for t, box in zip(texts, boxes, strict=False) if t.width > box.width]


def labels(model):
    return {(line.source, line.target): line.label.latex for line in scene_of(model).lines}


def assert_arrows_add_up(model):
    system, random = in_symbols(as_shown(model), at_equilibrium=True), np.random.default_rng(0)
    names = [*system.model.compartments, *system.model.parameters, "t"]
    point = {sympy.Symbol(name): random.uniform(0.2, 0.8) for name in names}
    parts = {n: [-float(system.written_out(e).subs(point))] for n, e in system.equations.items()}
    for arrow in (one for one in arrows_of(system) if one.kind is not ArrowKind.EVENT):
        for end, sign in ((arrow.source, -1), (arrow.target, 1)):
            if end:
                parts[end].append(sign * float(system.written_out(arrow.rate).subs(point)))
    assert all(abs(sum(own)) <= 1e-12 * np.abs(own).sum() for own in parts.values()), parts


@pytest.mark.long
@pytest.mark.parametrize("source", [*BUILT_IN, *FILES], ids=lambda one: getattr(one, "stem", one))
def test_nothing_overlaps_and_the_arrows_add_up_to_the_equations(source):
    model = hbvjax.load(source)
    assert overlaps(scene_of(model)) == []
    assert_arrows_add_up(model)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_so_too_for_generated_models(typed, seed):
    model = typed(disguised(seed)[1])
    assert overlaps(scene_of(model)) == []
    assert_arrows_add_up(model)


def test_an_overlap_would_be_found():
    scene = scene_of(SIR())
    assert overlaps(scene) == []
    line = scene.lines[0]
    scene.lines[0] = line._replace(points=[line.points[0], scene.boxes[2].place[:2]])
    assert overlaps(scene)
    scene.lines[0] = line._replace(label=scene.lines[1].label)
    assert overlaps(scene)


def test_equations_are_drawn_in_their_own_terms_with_the_infected_births():
    model = hbvjax.load(EXAMPLES / "hbv_equations.toml")
    written = {ends: latex.replace(" ", "") for ends, latex in labels(model).items()}
    assert written["S", "L"] == r"\lambda" and written["C", None] == r"\mu"
    assert written[None, "C"] == r"\mu(1-\omega)\nuC"
    assert written["A", "R"] == r"(1-q)\gamma_{1}"
    assert [b.name for b in sorted(scene_of(model).boxes, key=lambda b: b.place.x)] == [*"SLACR"]


def test_a_share_that_is_a_definition_stays_on_one_arrow():
    model = case("carrier_share")
    assert set(labels(model)["A", "C"].split()) == {"q", "g"} and (None, "C") not in labels(model)
    assert_arrows_add_up(model)


def test_populations_have_frames_of_their_own():
    scene = scene_of(hbvjax.load(EXAMPLES / "hbv_within_host.toml"))
    assert len(scene.frames) == 3 and not scene_of(SIR()).frames


@pytest.mark.long
def test_the_tikz_compiles_and_names_stay_text(typed, tmp_path):
    model = typed(HOSTILE)
    assert overlaps(scene_of(model)) == []
    pictures = map(hbvjax.plot.flow_diagram_tikz, [model, hbvjax.load("kiemtore2024")])
    opening = r"\documentclass{article}\usepackage{amsmath,tikz}\begin{document}"
    (tmp_path / "d.tex").write_text("\n".join([opening, *pictures, r"\end{document}"]), "utf-8")
    command = [program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "d.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-1500:]
    assert r"a\_b \& 50\% \$\textbackslash{}x\{" in (tmp_path / "d.tex").read_text("utf-8")


@pytest.mark.parametrize("seed", range(10))
def test_a_shuffled_tree_is_drawn_without_a_crossing(seed):
    random, columns, links = np.random.default_rng(seed), [[0]], []
    for count in (2, 4, 5, 6):
        columns.append([columns[-1][-1] + 1 + i for i in range(count)])
        links += [(int(random.choice(columns[-2])), child) for child in columns[-1]]
    places = [(item, number) for number, column in enumerate(columns) for item in column]
    found = untangled(dict(random.permutation(places).tolist()), links)
    assert list(map(sorted, found)) == columns
    parents = {child: parent for parent, child in links}
    for before, column in itertools.pairwise(found):
        rows = [before.index(parents[child]) for child in column]
        assert rows == sorted(rows)
