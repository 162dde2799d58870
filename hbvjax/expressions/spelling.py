"""A model's names as they can be typed on a keyboard without Greek."""

import re
from collections.abc import Collection

from .printing.latex_names import greek_name
from .tokens import NAME, canonical


def _plain(name: str) -> str:
    return "".join(greek_name(letter) or letter for letter in canonical(name)).replace("_", "")


def respelled(text: str, known: Collection[str]) -> str:
    """Replace a name such as `beta_1` by the model's Greek spelling, if only one matches."""

    def one(match: re.Match[str]) -> str:
        word = match.group()
        if canonical(word) in known:
            return word
        alike = [name for name in known if _plain(name) == _plain(word)]
        is_greek = len(alike) == 1 and not (word + alike[0]).isascii()
        return alike[0] if is_greek else word

    return NAME.sub(one, text)
