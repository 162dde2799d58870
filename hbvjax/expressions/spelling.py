"""A model's names as they can be typed on a keyboard without Greek."""

import re
from collections.abc import Collection

from .tokens import NAME, canonical
from .typeset import greek_name


def _plain(name: str) -> str:
    return "".join(greek_name(letter) or letter for letter in canonical(name)).replace("_", "")


def respelled(text: str, known: Collection[str]) -> str:
    """With `beta_1` as the model's own Greek spelling, where only one of its names reads so."""

    def one(match: re.Match[str]) -> str:
        word = match.group()
        if canonical(word) in known:
            return word
        alike = [name for name in known if _plain(name) == _plain(word)]
        is_greek = len(alike) == 1 and not (word + alike[0]).isascii()
        return alike[0] if is_greek else word

    return NAME.sub(one, text)
