import dataclasses

import pytest
from build_reference import PAGE, Undocumented, entry, page
from support import ROOT

import hbvjax


def test_the_reference_is_complete_and_up_to_date():
    assert page() == PAGE.read_text("utf-8"), "Run python docs/build_reference.py"


def test_the_tour_mentions_every_public_name():
    tour = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in hbvjax.__all__ if f"`{name}" not in tour] == []


@dataclasses.dataclass
class Generated:
    pass


class Inheriting(hbvjax.InputError):
    pass


def forgetful(a, b):
    """Something.

    Args:
        a: The first.
    """


@pytest.mark.parametrize("thing", [Generated, Inheriting, forgetful])
def test_missing_documentation_is_noticed(thing):
    with pytest.raises(Undocumented):
        entry("thing", thing)
