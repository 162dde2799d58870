"""`program`: like `jax.jit`, for the functions that Python calls to compute something.

Inside another trace it is just `jax.jit`. Called with numbers, it takes over the compilation, so
that the effort can be chosen, the work be done on another thread, and the result be kept. Either
way, any code of the user's in its arguments is closure-converted first.

A program that treats its members independently says so, and then runs on every core.
"""

import contextlib
import copy
import functools
import importlib
import itertools
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from hbvjax.common.arrays import is_traced, is_tracing
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.runtime.closures import all_converted
from hbvjax.runtime.devices import available_cores
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.runtime.parallel.threads import count_of, joined, shares_of, side_by_side
from hbvjax.runtime.stopwatch import WAITED
from hbvjax.runtime.time_limit import check_time, untimed

from . import cache, prefetch
from .effort import Effort, compile_with, options_for

Result = TypeVar("Result")


class _Signature(NamedTuple):
    """What must be the same for two calls to share their code."""

    function: Callable[..., PyTree]
    fixed: tuple[tuple[int, Hashable], ...]  # the static arguments, by place
    tree: PyTreeDef  # of the others
    types: tuple[jax.core.ShapedArray, ...]
    configuration: int
    effort: Effort


class _Compilation(NamedTuple):
    code: Future[Compiled]
    results: PyTreeDef


_compilations: dict[_Signature, _Compilation] = {}
_configurations: set[int] = set()
_tracings = itertools.count()
# Traced anew under each new configuration of JAX, and after `jax.clear_caches`.
_configuration_probe = jax.jit(lambda: jnp.empty((0, next(_tracings))))
_wanted_modules: list[str] = []
_for_later = ThreadPoolExecutor(available_cores(), thread_name_prefix="prepare")
_for_now = ThreadPoolExecutor(available_cores(), thread_name_prefix="compile")  # no queue to join


def _configuration() -> int | None:
    """Number JAX's present configuration, or return None if plain `jit` should be used."""
    if jax.config.jax_disable_jit or jax.config.jax_debug_nans or jax.process_count() > 1:  # type: ignore[attr-defined]
        return None
    probe = _configuration_probe()
    if isinstance(probe, jax.core.Tracer):
        return None
    if (configuration := probe.shape[1]) not in _configurations:
        _configurations.add(configuration)
        _compilations.clear()  # so that `jax.clear_caches` frees these too
    return configuration


def _is_uncommitted(leaf: ArrayLike) -> bool:
    """Whether a leaf is neither traced nor tied to particular devices."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not (isinstance(leaf, jax.Array) and leaf.committed)


def _finished(code: Compiled) -> Future[Compiled]:
    future = Future[Compiled]()
    future.set_result(code)
    return future


def _awaited(future: Future[Result]) -> Result:
    while _wanted_modules and not future.done():
        importlib.import_module(_wanted_modules.pop(0))
    return future.result()


def _load_cached(binary: cache.Binary) -> Compiled | None:
    loading = prefetch.claim(binary)
    return _awaited(loading) if loading else cache.load_binary(binary)


class Split(NamedTuple):
    """The arguments that have members on their first axis, as every result then has.

    Threads take whole tiles of them, so that their number does not change a member's result.
    """

    places: tuple[int, ...]
    tile: int = 1


class Program(Generic[Result]):
    def __init__(
        self,
        function: Callable[..., Result],
        effort: Effort,
        static: tuple[int, ...],
        split: Split | None,
    ):
        functools.update_wrapper(self, function)
        self._function, self._effort, self._static, self._split = function, effort, static, split
        self._jitted = jax.jit(function, static_argnums=static)

    def at(self, effort: Effort) -> Self:
        """Return the same program at another level of optimisation."""
        other = copy.copy(self)
        other._effort = effort
        return other

    def __call__(self, *arguments: PyTree, **named: PyTree) -> Result:
        arguments, named = self._converted(arguments), all_converted(named)
        if len(calls := self._shares(arguments)) == 1:
            return self._job(arguments, named)()
        assert self._split is not None
        results = side_by_side((self._job(one, named) for one in calls), hardware().threads)
        return joined(results, count_of(arguments[self._split.places[0]]))

    def each(self, calls: Iterable[tuple[PyTree, ...]]) -> Iterator[Result]:
        """Call with each of these arguments, on every core, and yield the results on the host."""
        jobs = (self._job(self._converted(arguments), {}) for arguments in calls)
        return side_by_side(jobs, hardware().threads)

    def _shares(self, arguments: tuple[PyTree, ...]) -> list[tuple[PyTree, ...]]:
        """Return the arguments of each thread."""
        if self._split is None or hardware().threads == 1 or is_tracing() or is_traced(arguments):
            return [arguments]
        members = {place: arguments[place] for place in self._split.places}
        count = count_of(members)
        if (size := hardware().share(count, self._split.tile)) == count:
            return [arguments]
        return [
            tuple(share.get(place, one) for place, one in enumerate(arguments))
            for share in shares_of(members, size)
        ]

    def _job(self, arguments: tuple[PyTree, ...], named: dict[str, PyTree]) -> Callable[[], Result]:
        """Compile a call, and return it for any thread to run.

        JAX's settings belong to a thread, so a call that must go to `jax.jit` is made here.
        """
        signature, leaves = self._signature(arguments, named)
        if signature is None:
            result = self._jitted(*arguments, **named)
            return lambda: result
        check_time()
        compilation = _compilations.get(signature)
        if compilation is None or not compilation.code.done() or compilation.code.exception():
            compilation = self._waited_for(signature, compilation)
        code, results = compilation.code.result(), compilation.results
        return lambda: jax.tree.unflatten(results, code(*leaves))

    def _waited_for(self, signature: _Signature, known: _Compilation | None) -> _Compilation:
        started = time.perf_counter()
        with untimed():
            compilation = known or self._compile(signature, _for_now)
            try:
                _awaited(compilation.code)
            except Exception:
                _compilations.pop(signature, None)
                raise
        jax.monitoring.record_event_duration_secs(WAITED, time.perf_counter() - started)
        return compilation

    def prepare(self, *arguments: PyTree) -> bool:
        """Start compiling for arguments like these, and return whether a call would have to wait.

        XLA works without Python's lock, so the next program can be traced meanwhile. An error in
        the model is left for the call to raise.
        """
        with contextlib.suppress(InputError, ComputationError):
            if signature := self._signature(self._shares(self._converted(arguments))[0], {})[0]:
                compilation = _compilations.get(signature) or self._compile(signature, _for_later)
                return not compilation.code.done()
        return False

    def _converted(self, arguments: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        return tuple(a if i in self._static else all_converted(a) for i, a in enumerate(arguments))

    def _signature(
        self, arguments: tuple[PyTree, ...], named: dict[str, PyTree]
    ) -> tuple[_Signature | None, list[ArrayLike]]:
        """Return a call's signature and leaves. It has no signature if it must go to `jax.jit`."""
        configuration = _configuration()
        others = [None if i in self._static else one for i, one in enumerate(arguments)]
        leaves, tree = jax.tree.flatten((others, named))
        if configuration is None or not all(map(_is_uncommitted, leaves)):
            return None, leaves
        fixed = tuple((place, arguments[place]) for place in self._static)
        types = tuple(map(jax.typeof, leaves))
        return _Signature(self._function, fixed, tree, types, configuration, self._effort), leaves

    def _compile(self, call: _Signature, threads: ThreadPoolExecutor) -> _Compilation:
        _compilations[call] = self._loaded_or_submitted(call, threads)
        return _compilations[call]

    def _loaded_or_submitted(self, call: _Signature, threads: ThreadPoolExecutor) -> _Compilation:
        options = options_for(self._effort)
        types = [(one.shape, str(one.dtype), one.weak_type) for one in call.types]
        key = cache.index_key(call.function, (call.fixed, call.tree, types, options, hardware()))
        entry = cache.load_index_entry(key) if key else None
        if entry and (code := _load_cached(entry.binary)):
            return _Compilation(_finished(code), entry.results)

        lowered, results = self._lowered(call)
        binary = cache.binary_of(lowered, types, options, key)
        if key and binary:
            cache.save_index_entry(key, cache.IndexEntry(binary, results))
        if binary and (code := _load_cached(binary)):
            return _Compilation(_finished(code), results)

        def compile_and_cache() -> Compiled:
            code = compile_with(lowered, options)
            if binary:
                cache.save_binary(binary, code)
            return code

        return _Compilation(threads.submit(compile_and_cache), results)

    def _lowered(self, call: _Signature) -> tuple[jax.stages.Lowered, PyTreeDef]:
        """Lower the function from leaves to leaves, so that the code holds nothing of the trees."""
        trees: list[PyTreeDef] = []

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            arguments, named = jax.tree.unflatten(call.tree, leaves)
            for place, value in call.fixed:
                arguments[place] = value
            results, tree = jax.tree.flatten(self._jitted(*arguments, **named))
            trees.append(tree)
            return results

        flat.__name__ = call.function.__name__
        shapes = [
            jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type)
            for one in call.types
        ]
        # Without its unused arguments, the text would not say which of them the code reads.
        return jax.jit(flat, keep_unused=True).lower(*shapes), trees[0]


def program(
    effort: Effort, static: tuple[int, ...] = (), split: Split | None = None
) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Decorate a top-level function as a Program. `static` arguments are given by position."""
    return lambda function: Program(function, effort, static, split)


def import_while_waiting(*modules: str) -> None:
    """Queue slow imports, to be done while waiting for a compilation."""
    _wanted_modules.extend(modules)
