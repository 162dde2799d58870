import pytest
from support import run_python


@pytest.mark.long
def test_the_cache_keeps_to_its_limit_and_outlives_an_undated_entry(tmp_path):
    fill = """
        import jax
        from hbvjax.runtime import cache

        cache.MOST_BYTES = 20_000
        cache.enable()
        for size in range(1, 25):
            jax.jit(lambda x: x * 2)(jax.numpy.ones(size))
    """
    assert run_python(fill, HBVJAX_CACHE=str(tmp_path)).stderr == ""
    for dates in tmp_path.glob("*/*-atime"):
        dates.unlink()  # as the first release, which kept none, left its entries
    assert run_python(fill, HBVJAX_CACHE=str(tmp_path)).stderr == ""
    assert 10_000 < sum(entry.stat().st_size for entry in tmp_path.glob("*/*-cache")) <= 20_000
