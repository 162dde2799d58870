"""The parts of a derivation as plain text, and as equations to typeset."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from hbvjax.expressions.printing.latex import LINE, Display, Piece, Typesetter, aligned, piece
from hbvjax.expressions.printing.prose import prose_latex
from hbvjax.expressions.printing.text import tree_text
from hbvjax.expressions.tree import Constant, Tree

from .context import Formula, Part, TreeMatrix

_MOST_COLUMNS = 12
_GAP = 2.0


def _matrix(left: Piece, rows: TreeMatrix, typeset: Typesetter) -> list[Display]:
    """Typeset a matrix. Entries that would make it too wide are named, and given below it."""
    cells = {(i, j): typeset(one) for i, row in enumerate(rows) for j, one in enumerate(row)}
    size, named = len(rows), []

    def label(place: tuple[int, int]) -> Piece:
        return piece(f"{{{left.latex}}}_{{{place[0] + 1},{place[1] + 1}}}")

    def width() -> float:
        return 3 + sum(max(cells[i, j].width for i in range(size)) + _GAP for j in range(size))

    by_width = sorted(cells, key=lambda place: -cells[place].width)
    for place in by_width if size <= _MOST_COLUMNS else ():
        if width() + left.width <= LINE or cells[place].width <= label(place).width + 1:
            break
        cells[place] = label(place)
        named.append(place)
    displays = []
    if size > _MOST_COLUMNS:
        named = [(i, j) for i, j in cells if rows[i][j] != Constant(0.0)]
    else:
        body = r" \\ ".join(" & ".join(cells[i, j].latex for j in range(size)) for i in range(size))
        latex = rf"\left(\begin{{array}}{{{'c' * size}}} {body} \end{{array}}\right)"
        displays.append(Display(left, [Piece(latex, width())]))
    for i, j in sorted(named):
        displays.append(Display(label((i, j)), typeset.pieces(rows[i][j], LINE - 8)))
    return displays


def displays_of(formula: Formula, typeset: Typesetter) -> list[Display]:
    left = typeset(formula.left)
    if isinstance(formula.right, list):
        return _matrix(left, formula.right, typeset)
    return [Display(left, typeset.pieces(formula.right, LINE - 8))]


def omissions(part: Part) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for subject, reason in part.left_out.items():
        by_reason.setdefault(reason, []).append(subject)
    return [
        f"Left out{'' if subjects == [part.title] else ': ' + '; '.join(subjects)}. {reason}"
        for reason, subjects in by_reason.items()
    ]


def blocks_of(part: Part, names: Mapping[str, str]) -> Iterator[str | list[Display]]:
    """Sentences, and between them the equations that are displayed together."""
    typeset = Typesetter(names)
    for _, group in itertools.groupby(part.lines, key=type):
        lines = list(group)
        if formulae := [one for one in lines if isinstance(one, Formula)]:
            yield [display for one in formulae for display in displays_of(one, typeset)]
        else:
            yield " ".join(map(str, lines))
    yield from omissions(part)


def _row_texts(rows: Sequence[Sequence[Tree]]) -> list[str]:
    return [f"[{', '.join(map(tree_text, row))}]" for row in rows]


def part_text(part: Part) -> str:
    lines = [part.title, "-" * len(part.title)]
    for line in part.lines:
        if isinstance(line, str):
            lines.append(line)
            continue
        left = f"    {tree_text(line.left).strip()} = "
        right = _row_texts(line.right) if isinstance(line.right, list) else [tree_text(line.right)]
        lines.append(left + f"\n{' ' * len(left)}".join(right))
    return "\n".join([*lines, *omissions(part)])


def part_latex(part: Part, names: Mapping[str, str]) -> str:
    blocks = (
        prose_latex(one, names) if isinstance(one, str) else aligned(one, "align*")
        for one in blocks_of(part, names)
    )
    return "\n".join([rf"\subsection*{{{prose_latex(part.title, {})}}}", *blocks])
