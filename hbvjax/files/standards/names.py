"""Unused names for the variables that a conversion adds."""

from collections.abc import Iterable


class Namer:
    """A source of names that clash with none that is taken."""

    def __init__(self, taken: Iterable[str]):
        self._taken = set(taken)

    def __call__(self, preferred: str) -> str:
        """Reserve and return `preferred`, or that with a number if it is taken."""
        name, count = preferred, 1
        while name in self._taken:
            count += 1
            name = f"{preferred}_{count}"
        self._taken.add(name)
        return name
