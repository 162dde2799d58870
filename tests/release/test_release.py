"""Whatever a release offered is still offered. Additions pass, and removals fail."""

import json
from pathlib import Path

import pytest
from release import surface

RECORDED = sorted(path for path in Path(__file__).parent.glob("*.json") if "-" not in path.stem)
each_release = pytest.mark.parametrize("record", RECORDED, ids=lambda path: path.stem)


def missing(released, present):
    return [
        f"{owner}: {item}"
        for owner, items in released.items()
        for item in items
        if item not in present.get(owner, ())
    ]


def broken_calls(released, present):
    """How a call that suited the released arguments could fail on the present ones."""
    old, new = ([line.split() for line in lines] for lines in (released, present))
    faults = []
    for place, (name, kind, *optional) in enumerate(old):
        now = next((one for one in new if one[0] == name), None)
        if now is None:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and (now[1] != kind or new.index(now) != place):
            faults.append(f"{name} has moved")
        elif optional and "optional" not in now:
            faults.append(f"{name} has lost its default")
    known = [one[0] for one in old]
    required = [one[0] for one in new if "optional" not in one]
    return faults + [f"{name} is new and required" for name in required if name not in known]


@each_release
def test_every_call_still_works(record):
    released, present = json.loads(record.read_text())["functions"], surface.functions()
    assert released.keys() - present.keys() == set()
    faults = {name: broken_calls(released[name], present[name]) for name in released}
    assert {name: found for name, found in faults.items() if found} == {}


@each_release
@pytest.mark.parametrize(
    "part",
    ["errors", "flags", *(pytest.param(p, marks=pytest.mark.long) for p in ("results", "outputs"))],
)
def test_nothing_has_gone(record, part):
    released = json.loads(record.read_text())[part]
    assert released
    assert missing(released, getattr(surface, part)()) == []


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, new=2, *, c=3, newer=4: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, new=2, b=1, *, c=3: 0, ["b has moved"]),
        (lambda a, *, b=1, c=3: 0, ["b has moved"]),
        (lambda a, b, *, c=3: 0, ["b has lost its default"]),
        (lambda a, b=1, *, c=3, new: 0, ["new is new and required"]),
    ],
)
def test_a_changed_signature_is_noticed(function, faults):
    released = surface.arguments(lambda a, b=1, *, c=3: 0)
    assert broken_calls(released, surface.arguments(function)) == faults


def test_a_lost_key_is_noticed():
    released = {"fit": sorted(surface.key_paths({"a": [{"b": 1, "c": 2}]}))}
    present = {"fit": surface.key_paths({"a": [{"b": 1}], "d": 3})}
    assert missing(released, present) == ["fit: .a[].c"]
