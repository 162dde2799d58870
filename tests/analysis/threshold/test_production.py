"""The production of virions is not a new infection."""

import pytest
from support import case_path, write_model

import hbvjax

pytestmark = pytest.mark.warns("infections_proposed")

CELLS = case_path("virions_as_infections").read_text()
AS_FLOWS = (
    CELLS.partition("equations")[0]
    + """flows = [
    { to = "T", rate = "s - d*T" }, { from = "T", to = "I", rate = "beta*T*V" },
    { from = "I", rate = "delta*I" }, { to = "V", rate = "p*I*exp(-e*F)" },
    { from = "V", rate = "c*V" }, { to = "F", rate = "q*I - a*F" },
]"""
)


@pytest.mark.parametrize(
    ("text", "r0"),
    [
        (CELLS, 4),
        (AS_FLOWS, 4),
        (
            CELLS.replace("p*I/(1 + e*F)", "p*I*(1 + e*F)").replace("beta*T*V", "beta*T*V/(1 + F)"),
            4,
        ),
        (CELLS.replace("p*I/(1 + e*F)", "p*I*F").replace("q*I - a*F", "1 + q*I - a*F"), 2),
    ],
    ids=["inhibited", "as flows", "enhanced", "a multiple of a response"],
)
def test_it_is_not_proposed_though_it_reads_an_uninfected_class(tmp_path, text, r0):
    model = hbvjax.load(write_model(tmp_path, text), infected=["I", "V"])
    assert hbvjax.r0(model) == pytest.approx(r0)


@pytest.mark.parametrize(
    ("direct", "r0", "said"),
    [
        ("0", 2, "is a square root. Unmark it for the R0 of a whole cycle, 4"),
        pytest.param("1.5e-6*T*I", 4, "in part a square root.* 7", marks=pytest.mark.long),
    ],
)
def test_where_it_is_marked_r0_is_called_a_square_root(typed, direct, r0, said):
    text = CELLS.replace("beta*T*V", f"(beta*T*V + {direct})") + (
        f'infected = ["I", "V"]\n'
        f'new_infections = {{ I = "beta*T*V + {direct}", V = "p*I/(1 + e*F)" }}'
    )
    with pytest.warns(hbvjax.ModelWarning, match=f"What fills V .*{said}"):
        assert hbvjax.analyse(typed(text)).r0 == pytest.approx(r0)
