"""A model's whole diagram: its populations, each in a frame, and the key to long rates."""

from collections.abc import Sequence

from hbvjax.common.errors import InputError
from hbvjax.model.base import AbstractModel
from hbvjax.model.flows import Balance
from hbvjax.model.groups import as_shown
from hbvjax.model.model import Model
from hbvjax.structure.as_symbols import in_symbols
from hbvjax.structure.derived import structure_of
from hbvjax.structure.kind import delays_of
from hbvjax.structure.populations import linked

from .arrows import Arrow, arrows_of
from .layout import DiagramLayout
from .rates import RateLabels, per_head
from .scene import Rectangle, Scene, Text, measured

MOST_COMPARTMENTS = 24
_MOST_ARROWS = 100
_PAGE = 540.0  # a tenth more than the width of the text, since it may shrink that much
_LONGEST_LABELS = (22, 15, 9, 5)  # in letters; each is tried until the diagram fits the page
_MARGIN = 8.0


def _framed(scene: Scene) -> Scene:
    width, height = scene.width + 2 * _MARGIN, scene.height + 2 * _MARGIN
    framed = Scene(width, height, frames=[Rectangle(width / 2, -height / 2, width, height)])
    framed.add(scene, _MARGIN, -_MARGIN)
    return framed


def _key_entry(latex: str) -> Scene:
    size = measured(latex)
    return Scene(
        size.width, size.height, key=[Text(latex, size.moved(size.width / 2, -size.height / 2))]
    )


def _add_in_rows(whole: Scene, scenes: Sequence[Scene], room: float, spacing: float) -> None:
    rows: list[list[Scene]] = []
    for scene in scenes:
        if not rows or sum(one.width + spacing for one in rows[-1]) + scene.width > room:
            rows.append([])
        rows[-1].append(scene)
    for row in rows:
        x, middle = (
            0.0,
            whole.height + (_MARGIN if whole.height else 0) + max(s.height for s in row) / 2,
        )
        for scene in row:
            whole.add(scene, x, scene.height / 2 - middle)
            x += scene.width + spacing


def _composed(
    model: AbstractModel, names: dict[str, str], labels: dict[Arrow, str], key: list[str]
) -> Scene:
    transfers = [(one.source, one.target) for one in labels if one.source and one.target]
    scenes = []
    for group in linked(model.compartments, transfers):
        own = {one: label for one, label in labels.items() if (one.source or one.target) in group}
        scenes.append(
            DiagramLayout({name: names[name] for name in group}, model.infected, own).scene()
        )
    whole = Scene()
    scenes = scenes if len(scenes) == 1 else list(map(_framed, scenes))
    _add_in_rows(whole, scenes, _PAGE, 2 * _MARGIN)
    _add_in_rows(whole, list(map(_key_entry, key)), whole.width, 3 * _MARGIN)
    return whole


def omits_delays(model: AbstractModel) -> bool:
    """Whether the diagram is that of an equilibrium. Only there do the terms of equations match."""
    return bool(delays_of(model)) and any(isinstance(f, Balance) for f in structure_of(model).flows)


def scene_of(stated: Model) -> Scene:
    """Lay out a model's diagram, naming long rates in a key until it fits the page."""
    model = as_shown(stated)
    if len(model.compartments) > MOST_COMPARTMENTS:
        raise InputError(f"A diagram of over {MOST_COMPARTMENTS} compartments would be unreadable.")
    system = in_symbols(model, at_equilibrium=omits_delays(model))
    arrows = arrows_of(system)
    if len(arrows) > _MOST_ARROWS:
        raise InputError(f"A diagram of over {_MOST_ARROWS} arrows would be unreadable.")
    rates = {arrow: per_head(arrow, system) for arrow in arrows}
    scenes = []
    for longest in _LONGEST_LABELS:
        label = RateLabels(system, longest)
        labels = {arrow: label(rate) for arrow, rate in rates.items()}
        scenes.append(_composed(model, system.names, labels, label.key))
        if scenes[-1].width <= _PAGE:
            return scenes[-1]
    narrowest = min(scene.width for scene in scenes)
    return next(scene for scene in scenes if scene.width <= 1.08 * narrowest)
