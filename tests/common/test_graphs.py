import numpy as np
import pytest

from hbvjax import InputError
from hbvjax.common.graphs import dependencies, reachable, topological_order


@pytest.mark.parametrize("seed", range(5))
def test_a_name_comes_after_all_that_it_needs(seed):
    random = np.random.default_rng(seed)
    names = list(random.permutation(list("abcdefghij")))
    edges = np.tril(random.random((10, 10)) < 0.3, -1)
    graph = dependencies(names[-1:], lambda n: np.compress(edges[names.index(n)], names))
    assert set(graph) == set(np.compress(reachable(edges)[-1], names))
    order = topological_order(graph, "names")
    assert sorted(order) == sorted(graph)
    assert all(order.index(need) < order.index(name) for name in graph for need in graph[name])


def test_a_cycle_is_shown_from_each_name_to_the_one_that_it_needs():
    with pytest.raises(InputError, match=r"These rules are circular: a -> b -> c -> a\."):
        topological_order({"a": ["b"], "b": ["c"], "c": ["a"]}, "rules")
