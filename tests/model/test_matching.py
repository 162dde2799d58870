from support import EXAMPLES

import hbvjax
from hbvjax.model.matching import flows_in_equations


def test_the_diagram_finds_the_flows_in_equations():
    flows = flows_in_equations(hbvjax.load(EXAMPLES / "hbv_equations.toml"))
    inner = {(flow.source, flow.target) for flow in flows if flow.source and flow.target}
    assert inner >= {("S", "L"), ("L", "A"), ("A", "C"), ("A", "R"), ("C", "R")}
    assert not inner & {("L", "S"), ("R", "A"), ("C", "A"), ("R", "C")}
