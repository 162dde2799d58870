"""Names for what a conversion adds."""

from collections.abc import Iterable


class Namer:
    def __init__(self, taken: Iterable[str]):
        self._taken = set(taken)

    def __call__(self, wish: str) -> str:
        """A name that nothing has yet: the wish itself, or that with a number."""
        name, count = wish, 1
        while name in self._taken:
            count += 1
            name = f"{wish}_{count}"
        self._taken.add(name)
        return name
