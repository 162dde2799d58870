"""The shape of the package: what may import what, and what stays private."""

import ast
import collections
import graphlib
import importlib.util

import pytest
from support import ROOT

import hbvjax

LAYERS = [
    *("common", "runtime", "expressions", "model", "structure", "timing", "data", "solve"),
    *(
        "analysis",
        "fitting",
        "decisions",
        "uncertainty",
        "control",
        "derivation",
        "models",
        "files",
        "plot",
        "reporting",
        "cli",
    ),
]
# Public in the standard library, or named so by Jupyter.
NOT_OURS = {"_replace", "_asdict", "_fields", "_repr_html_", "_repr_latex_"}


def sources():
    """Each module's text by its dotted name, in which a package's own file ends in __init__."""
    paths = (ROOT / "hbvjax").rglob("*.py")
    return {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text("utf-8") for p in paths
    }


def imports(module, modules):
    """Wherever they stand: at the top, inside a function, or only for the type checker."""
    for node in ast.walk(ast.parse(modules[module])):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            written = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(written, module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def dependencies(modules):
    """An import links the two files or folders at which its paths part."""
    graph = {}
    for module in modules:
        for target in imports(module, modules):
            pairs = zip(module.split("."), target.split("."), strict=False)
            depth = next((i for i, (ours, theirs) in enumerate(pairs) if ours != theirs), 0)
            if depth:
                source, needed = (".".join(n.split(".")[: depth + 1]) for n in (module, target))
                graph.setdefault(source, set()).add(needed)
    return graph


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_OURS


def foreign_private_names(module, modules):
    """Those that a file imports, or uses as an attribute without defining them itself."""
    nodes = list(ast.walk(ast.parse(modules[module])))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own |= {
        node.attr
        for node in attributes
        if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    imported = {part for name in imports(module, modules) for part in name.split(".")}
    return set(filter(is_private, imported | ({node.attr for node in attributes} - own)))


def test_no_files_or_folders_import_each_other_in_a_circle():
    graph = dependencies(sources())
    assert "hbvjax.model.state" in graph["hbvjax.model.base"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_layer_imports_only_from_those_before_it():
    folders = {path.parent.name for path in (ROOT / "hbvjax").glob("*/__init__.py")}
    assert folders == set(LAYERS)
    graph = dependencies(sources())
    for place, layer in enumerate(LAYERS):
        later = {f"hbvjax.{name}" for name in LAYERS[place + 1 :]}
        assert not graph.get(f"hbvjax.{layer}", set()) & later, layer


def test_a_fit_goes_one_way():
    stages = "settings data observations objective problem structural optimisers search"
    stages += " assessment population fit"
    names, graph = [f"hbvjax.fitting.{one}" for one in stages.split()], dependencies(sources())
    assert names[0] in graph[names[1]]
    for place, name in enumerate(names):
        assert not graph.get(name, set()) & set(names[place + 1 :]), name


def test_no_folder_has_more_than_fourteen_files():
    paths = (path for top in ("hbvjax", "tests", "docs") for path in (ROOT / top).rglob("*.*"))
    sizes = collections.Counter(path.parent for path in paths if path.suffix != ".pyc")
    assert {folder: size for folder, size in sizes.items() if size > 14} == {}


def test_no_file_reaches_into_the_private_names_of_another():
    modules = sources()
    found = {module: foreign_private_names(module, modules) for module in modules}
    assert {module: names for module, names in found.items() if names} == {}


def test_no_package_hides_a_public_function():
    assert set(hbvjax.__all__) & set(LAYERS) == {"plot"}  # which is the package itself


@pytest.mark.parametrize(
    "modules",
    [
        {"p.a": "from .b import x", "p.b": "def f():\n    from .a import y"},
        {"p.a.one": "from p.b.one import x", "p.b.one": "", "p.b.two": "import p.a.two"},
    ],
    ids=["files", "folders"],
)
def test_a_circle_is_noticed(modules):
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(dependencies(modules)).prepare()


def test_a_reach_is_noticed():
    text = "from .b import _x\nclass A:\n    _own: int\nA._own, A._other"
    assert foreign_private_names("p.a", {"p.a": text}) == {"_x", "_other"}
