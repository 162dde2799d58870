import copy
import json
import pickle

import pytest
from support import Contagious, Line

import hbvjax


def test_a_warning_is_still_text_and_keeps_its_code():
    with pytest.warns(hbvjax.ModelWarning) as caught:
        (notice,) = hbvjax.simulate(Line(b=-2), [3]).warnings
    assert caught[0].message.code == "negative_compartment" and str(caught[0].message) == notice
    assert json.loads(json.dumps(notice)) == notice and notice.startswith("y turns negative")
    for twin in (notice, copy.deepcopy(notice), pickle.loads(pickle.dumps(notice))):
        assert (twin, twin.code) == (notice, "negative_compartment")


def test_the_words_of_a_users_note_decide_nothing():
    note = "y turns negative, and it did not converge"
    data = {"t": [1, 2, 3], "y": [6, 7.1, 8]}
    problem = hbvjax.FitProblem(Line(), data, observe={"y": "y"}, free={"b": (0, 5)}, note=note)
    assert [(text, text.code) for text in problem.warnings] == [(note, "note")]


def test_a_warning_points_at_the_users_line():
    with pytest.warns(hbvjax.ModelWarning) as caught:
        hbvjax.analyse(Contagious().at(0.0))
    assert {one.filename for one in caught} == {__file__}
