"""The formulae of a text file, with its own functions written out and its names resolved."""

import re
from collections.abc import Callable, Mapping

from hbvjax.common.errors import InputError, suggestion
from hbvjax.expressions.printing.text import with_names
from hbvjax.expressions.tree import (
    EULER,
    Call,
    Chain,
    Constant,
    Name,
    Tree,
    children,
    delay_of,
    lag_in,
)
from hbvjax.files.standards.formulae import FUNCTIONS, parse_formula
from hbvjax.files.standards.sbml.mathematics import (
    ONE,
    PI,
    TIME,
    ZERO,
    chained,
    delayed,
    named,
    times,
)

from .lines import Dialect, split_outside_brackets
from .statements import ParsedLine

_MOST_NODES = 5000
_CONSTANTS: dict[str, Tree] = {"t": TIME, "time": TIME, "pi": PI, EULER: Call("exp", (ONE,))}
_OPERAND = r"(?:[\w.]+|\w*\([^()]*\))"
_POWER = r" ?(?:\^|\*\*) ?"
_TWO_POWERS = re.compile(rf"{_POWER}-?{_OPERAND}{_POWER}")
_NEGATED_POWER = re.compile(rf"(?:^|[(*/,=<>]) ?- ?{_OPERAND}{_POWER}")
_DEFAULT = re.compile(r"(?:user|parameter) ?\((.*)\)")


def _at_least(first: Tree, second: Tree) -> Tree:
    return Call(">=", (first, second))


def _refused(reason: str) -> Callable[..., Tree]:
    def refuse(*_: Tree) -> Tree:
        raise InputError(reason)

    return refuse


_FURTHER: dict[str, Callable[..., Tree]] = {
    "heav": lambda value: _at_least(value, ZERO),
    "flr": lambda value: Call("floor", (value,)),
    "logn": lambda value: Call("log", (value,)),
    "step": lambda height, time: times(height, _at_least(TIME, time)),
    "squarepulse": lambda time, length: times(
        _at_least(TIME, time), Call("<", (TIME, chained(time, "+", length)))
    ),
    "pulse": _refused("PULSE depends on DT. Remove it, convert the file, and add an event."),
    "delay": delayed,
    **dict.fromkeys(("sum", "each", "incidence", "integral"), _refused("Write this sum out.")),
}


def _require_small(tree: Tree) -> Tree:
    """Count nodes up to the limit. Functions that call each other can double them at each level."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(children(node))
        if len(nodes) > _MOST_NODES:
            raise InputError(f"Written out, it has over {_MOST_NODES:,} terms. Split it.")
    return tree


def _default_of(call: str) -> str:
    """Take the default from the arguments of odin's `user` or `parameter`."""
    for argument in split_outside_brackets(call, ","):
        key, sign, value = argument.rpartition("=")
        if not sign or key.strip() == "default":
            return value
    raise InputError("It has no default. Give it a value, as in user(0.3).")


class FormulaReader:
    """Reads formulae that may use these `names` and `functions`.

    `first_value` names what stands for a variable's initial value, as in N = S(0) + I(0).
    """

    def __init__(
        self,
        dialect: Dialect,
        names: list[str],
        functions: Mapping[str, ParsedLine],
        first_value: Callable[[str], str],
    ):
        self._dialect, self._names, self._first_value = dialect, names, first_value
        self._is_caseless = dialect in (Dialect.XPP, Dialect.MADONNA)
        self._bodies: dict[str, Tree | None] = {}
        self._functions = {name: self._variable(name) for name in names} | FUNCTIONS | _FURTHER
        if dialect is Dialect.MADONNA:
            self._functions["log"] = _refused("Write LOGN or LOG10, whichever is meant.")
        for name, parsed in functions.items():
            own = self._function(parsed)
            self._functions |= {name: own, name.lower(): own} if self._is_caseless else {name: own}

    def spelling(self, name: str) -> str:
        """Return a name as its definition has it. XPP and Madonna ignore case."""
        alike = [one for one in self._names if one.lower() == name.lower()]
        return alike[0] if self._is_caseless and name not in alike and len(alike) == 1 else name

    def _meaning(self, node: Name) -> Tree:
        if node in (TIME, PI):
            return node
        if node.name == "t" and self.spelling("t") == "T":
            raise InputError("Case does not count here, so t would be T. Write T, or TIME.")
        for name in filter(None, (node.name, node.otherwise)):
            if self.spelling(name) in self._names:
                return named(self.spelling(name))
            if found := _CONSTANTS.get(name.lower() if self._is_caseless else name):
                return found
        raise InputError(f"'{node.name}' has no value. {suggestion(node.name, self._names)}")

    def _lag_in(self, time: Tree) -> Tree | None:
        first = time.first if isinstance(time, Chain) else None
        is_now = isinstance(first, Name) and self._meaning(first) == TIME
        return lag_in(time, first.name) if isinstance(first, Name) and is_now else None

    def _variable(self, name: str) -> Callable[[Tree], Tree]:
        def at(time: Tree) -> Tree:
            if time == ZERO:
                self._names.append(first := self._first_value(name))
                return named(first)
            if lag := self._lag_in(time):
                return delay_of(named(name), lag)
            if not (isinstance(time, Name) and self._meaning(time) == TIME):
                raise InputError(
                    f"{name}(...) is none of {name}(t), {name}(t - delay) and {name}(0). For a "
                    f"product, write {name}*(...)."
                )
            return named(name)

        return at

    def _function(self, parsed: ParsedLine) -> Callable[..., Tree]:
        def called(*arguments: Tree) -> Tree:
            if len(arguments) != len(parsed.details):
                raise TypeError
            if parsed.name in self._names and isinstance(arguments[0], Name | Constant):
                if isinstance(arguments[0], Constant) and arguments[0] != ZERO:
                    raise InputError(f"Write out {parsed.name} at that time.")
                return self._variable(parsed.name)(*arguments)
            if parsed.name in self._names:
                return self._variable(parsed.name)(*arguments)
            if parsed.name not in self._bodies:
                self._bodies[parsed.name] = None
                self._bodies[parsed.name] = self._parsed(parsed.formula)
            if (body := self._bodies[parsed.name]) is None:
                raise InputError(f"The function {parsed.name} calls itself, or cannot be read.")
            fold = str.lower if self._is_caseless else str
            given = dict(zip(map(fold, parsed.details), arguments, strict=True))
            return _require_small(with_names(body, lambda node: given.get(fold(node.name), node)))

        return called

    def _parsed(self, text: str) -> Tree:
        if self._is_caseless and _TWO_POWERS.search(text):
            raise InputError("Programs differ on a^b^c. Put brackets round one power.")
        if self._dialect is Dialect.MADONNA:
            if _NEGATED_POWER.search(text):
                raise InputError("Programs differ on -a^b. Write -(a^b) or (-a)^b.")
            text = re.sub(r"(?<![<>!=])=(?!=)", "==", text)
        return parse_formula(text, self._functions, self._dialect is Dialect.XPP)

    def __call__(self, text: str) -> Tree:
        if default := _DEFAULT.fullmatch(text):
            text = _default_of(default[1])
        return with_names(self._parsed(text), self._meaning)
