"""A syntax tree as LaTeX, in pieces between which a line may break.

Only commands that LaTeX, MathML and matplotlib all know are used. Widths are estimates, in letters.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from hbvjax.expressions.tree import COMPARISONS, DELAY, Call, Chain, Constant, Incidence, Name, Tree

from .latex_names import name_latex
from .text import Precedence, number_text, precedence, time_before

LINE = 78.0  # what a page with margins of 2 cm holds
_SMALL = 0.7
_RELATIONS = dict(zip(COMPARISONS, ("<", r"\leq", ">", r"\geq", "=", r"\neq"), strict=True))
_NAMED = {"log": r"\ln", "log10": r"\log_{10}", "heaviside": r"\mathrm{H}"}
_NAMED |= {name: f"\\{name}" for name in ("exp", "sin", "cos", "tanh", "min", "max")}
_NAMED |= {name: f"\\{name}" for name in ("tan", "sinh", "cosh")}
_NAMED |= {f"a{name}": f"\\arc{name}" for name in ("sin", "cos", "tan")}
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceil": (r"\lceil", r"\rceil")}


class Piece(NamedTuple):
    """Some LaTeX, with its estimated width."""

    latex: str
    width: float


def piece(latex: str) -> Piece:
    """Make a Piece of a name or a short label, estimating its width."""
    letters = re.sub(r"\\(?:mathrm|mathcal|text|frac|left|right)\b", "", latex)
    letters = re.sub(r"\\[A-Za-z]+ ?", "x", letters)
    small = sum(map(len, re.findall(r"[_^]\{([^{}]*)", letters)))
    return Piece(latex, 1.1 * (len(re.sub(r"[{}_^\\ ]", "", letters)) - (1 - _SMALL) * small))


def joined(pieces: Iterable[Piece]) -> Piece:
    listed = list(pieces)
    return Piece(" ".join(one.latex for one in listed), sum(one.width for one in listed))


def number_latex(text: str) -> str:
    """Typeset a number from the text that Python writes for it."""
    mantissa, _, exponent = text.partition("e")
    if not exponent:
        return mantissa
    return (
        mantissa[:-1] if mantissa in ("1", "-1") else rf"{mantissa} \times "
    ) + f"10^{{{int(exponent)}}}"


def _operator(latex: str) -> Piece:
    return Piece(latex, 2.3)


def _fenced(inside: Piece, left: str = "(", right: str = ")") -> Piece:
    is_tall = r"\frac" in inside.latex or r"\sqrt" in inside.latex or "\\" in left
    if is_tall:
        return Piece(rf"\left{left} {inside.latex} \right{right}", inside.width + 3)
    return Piece(f"{left}{inside.latex}{right}", inside.width + 1.5)


def _is_worded(factor: Piece, before: Piece) -> bool:
    """Whether two factors would read as one word if nothing stood between them."""
    has_a_word = re.search(r"\\(mathrm|text)", factor.latex + before.latex)
    return bool(has_a_word) or factor.latex.startswith(tuple(_NAMED.values()))


def _glued(first: Piece, pieces: list[Piece]) -> list[Piece]:
    return [joined([first, pieces[0]]), *pieces[1:]]


def _factors(tree: Tree) -> tuple[list[Tree], list[Tree]]:
    """Split a product into the factors of its numerator and of its denominator."""
    if not isinstance(tree, Chain) or precedence(tree) is Precedence.SUM:
        return [tree], []
    above, below = _factors(tree.first)
    for operator, operand in tree.links:
        is_flat = precedence(operand) is Precedence.PRODUCT and not _factors(operand)[1]
        (above if operator == "*" else below).extend(_factors(operand)[0] if is_flat else [operand])
    return above, below


class Typesetter:
    """Writes syntax trees as LaTeX. `names` overrides what a name's spelling would give."""

    def __init__(self, names: Mapping[str, str]):
        self._names = names

    def __call__(self, tree: Tree) -> Piece:
        match tree:
            case Constant(value):
                return piece(number_latex(number_text(value)))
            case Name(name, _, otherwise):
                known = self._names.get(name) or self._names.get(otherwise or "")
                return piece(known or name_latex(name))
            case Incidence(flow):
                return piece(rf"\mathrm{{incidence}}({name_latex(flow)})")
            case Chain(first, links) if precedence(tree) is Precedence.SUM:
                terms = [
                    joined([_operator(one.operator), self._inside(one.operand, Precedence.PRODUCT)])
                    for one in links
                ]
                return joined([self._inside(first, Precedence.SUM), *terms])
            case Chain():
                return self._fraction(*_factors(tree))
        return self._call(tree.function, tree.arguments)

    def _inside(self, tree: Tree, least: Precedence) -> Piece:
        if precedence(tree) is Precedence.COMPARISON:  # as a number, it is 1 where it holds
            return _fenced(self(tree), "[", "]")
        return self(tree) if precedence(tree) >= least else _fenced(self(tree))

    def _product(self, factors: Sequence[Tree]) -> list[Piece]:
        pieces: list[Piece] = []
        for factor in factors:
            own = self._inside(factor, Precedence.PRODUCT if pieces else Precedence.NEGATIVE)
            if pieces and own.latex[0].isdigit():
                own = joined([Piece(r"\cdot", 1.5), own])
            elif pieces and _is_worded(own, pieces[-1]):
                own = joined([Piece(r"\,", 0.3), own])
            pieces.append(own)
        return pieces

    def _fraction(self, above: Sequence[Tree], below: Sequence[Tree]) -> Piece:
        if not below:
            return joined(self._product(above))
        top, bottom = (
            self(side[0]) if len(side) == 1 else joined(self._product(side))
            for side in (above, below)
        )
        return Piece(rf"\frac{{{top.latex}}}{{{bottom.latex}}}", max(top.width, bottom.width) + 0.5)

    def _call(self, function: str, arguments: tuple[Tree, ...]) -> Piece:
        first = arguments[0]
        if function == "-":
            return joined([Piece("-", 1.4), self._inside(first, Precedence.PRODUCT)])
        if function == DELAY:
            when = _fenced(self(time_before(arguments[1])))
            return joined(
                [self(first) if isinstance(first, Name) else _fenced(self(first), "[", "]"), when]
            )
        if function == "@":
            return _fenced(joined(self._product(arguments)))
        if function == "^":
            base, exponent = self._inside(first, Precedence.ATOM), self(arguments[1])
            base = (
                _fenced(base) if isinstance(first, Name | Constant) and "^" in base.latex else base
            )
            # In MathML the power would otherwise belong to the closing bracket alone.
            whole = f"{{{base.latex}}}" if base.latex.endswith((")", "]", "|")) else base.latex
            return Piece(f"{whole}^{{{exponent.latex}}}", base.width + _SMALL * exponent.width)
        if function in COMPARISONS:
            left, right = (self._inside(side, Precedence.SUM) for side in arguments)
            return joined([left, _operator(_RELATIONS[function]), right])
        shown = [self(argument) for argument in arguments]
        if function == "sqrt":
            return Piece(rf"\sqrt{{{shown[0].latex}}}", shown[0].width + 2)
        if function in _FENCES:
            return _fenced(shown[0], *_FENCES[function])
        if function == "integral":
            return joined(
                [Piece(r"\int", 2), self._inside(first, Precedence.PRODUCT), piece(r"\,dt")]
            )
        if function == "where":
            words = [Piece(r"\;\mathrm{if}\;", 3), Piece(r",\;\mathrm{else}\;", 5)]
            return _fenced(joined([shown[1], words[0], shown[0], words[1], shown[2]]))
        listed = Piece(", ".join(one.latex for one in shown), sum(one.width + 1 for one in shown))
        name = Piece(_NAMED.get(function, rf"\mathrm{{{function}}}"), len(function))
        return joined([name, _fenced(listed)])

    def pieces(self, tree: Tree, room: float = LINE) -> list[Piece]:
        """Typeset a sum term by term, splitting any term that is wider than `room`."""
        if not isinstance(tree, Chain) or precedence(tree) is not Precedence.SUM:
            return self._opened(tree, Precedence.COMPARISON, room)
        pieces = self.pieces(tree.first, room)
        for operator, operand in tree.links:
            pieces += _glued(_operator(operator), self._opened(operand, Precedence.PRODUCT, room))
        return pieces

    def _opened(self, tree: Tree, least: Precedence, room: float) -> list[Piece]:
        whole = self(tree) if least is Precedence.COMPARISON else self._inside(tree, least)
        if whole.width <= room:
            return [whole]
        if precedence(tree) < least:
            return self._bracketed(self.pieces(tree, room - 3))
        match tree:
            case Chain():
                above, below = _factors(tree)
                pieces = self._opened_product(above, room)
                if below:
                    under = self._opened_product(below, room - 4)
                    under = self._bracketed(under) if len(below) > 1 else under
                    pieces += _glued(Piece(r"\big/", 1.2), under)
                return pieces
            case Call("-", (operand,)):
                return _glued(Piece("-", 1.4), self._opened(operand, Precedence.PRODUCT, room - 2))
            case Call("sqrt", (operand,)):
                return self._bracketed(self.pieces(operand, room - 5), "^{1/2}")
            case Call("^", (base, exponent)):
                return self._bracketed(self.pieces(base, room - 5), f"^{{{self(exponent).latex}}}")
            case Call(function, (first, *others)) if function in _NAMED:
                pieces = self.pieces(first, room - 7)
                for argument in others:
                    pieces += _glued(Piece(",", 1), self.pieces(argument, room - 7))
                return _glued(Piece(_NAMED[function], 3), self._bracketed(pieces))
        return [whole]

    def _opened_product(self, factors: Sequence[Tree], room: float) -> list[Piece]:
        pieces = []
        for factor, own in zip(factors, self._product(factors), strict=True):
            pieces += [own] if own.width <= room else self._opened(factor, Precedence.PRODUCT, room)
        return pieces

    @staticmethod
    def _bracketed(pieces: list[Piece], after: str = "") -> list[Piece]:
        pieces = _glued(Piece(r"\big(", 1), pieces)
        return [*pieces[:-1], joined([pieces[-1], Piece(rf"\big){after}", 1 + len(after) / 3)])]


class Display(NamedTuple):
    """One displayed equation."""

    left: Piece
    right: Sequence[Piece]


def lines_of(display: Display, room: float) -> list[str]:
    """Break an equation's right side into lines of width `room`."""
    first, *others = display.right
    lines = [first]
    for own in others:
        if lines[-1].width + own.width <= room:
            lines[-1] = joined([lines[-1], own])
        else:
            sign = "" if own.latex.startswith(("+", "-", r"\big/", r"\cdot", ",")) else r"\times"
            lines.append(joined([Piece(rf"\quad {sign}", 4), own]))
    return [line.latex for line in lines]


def aligned(displays: Sequence[Display], environment: str = "aligned") -> str:
    room, rows = LINE - max(one.left.width for one in displays) + 6, []
    for display in displays:
        first, *others = lines_of(display, room)
        rows += [f"{display.left.latex} &= {first}", *(f"&{line}" for line in others)]
    body = " \\\\\n".join(rows)
    return f"\\begin{{{environment}}}\n{body}\n\\end{{{environment}}}"
