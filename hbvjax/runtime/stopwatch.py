"""Wall time, with the share that went on tracing and compiling kept apart."""

import threading
import time
from typing import Self

import jax

WAITED = "/hbvjax/waited_for_a_program"


class Stopwatch:
    seconds: float
    compile_seconds: float

    def __enter__(self) -> Self:
        self._spans: list[tuple[float, float]] = []
        self._thread = threading.get_ident()
        self._started = time.perf_counter()
        jax.monitoring.register_event_duration_secs_listener(self._record)
        return self

    def _record(self, event: str, duration_secs: float, **kwargs: str | int) -> None:
        is_compiling = event == WAITED or event.startswith("/jax/core/compile/")
        if is_compiling and threading.get_ident() == self._thread:
            now = time.perf_counter()
            self._spans.append((now - duration_secs, now))

    def __exit__(self, *_: object) -> None:
        elapsed = time.perf_counter() - self._started
        jax.monitoring.unregister_event_duration_listener(self._record)
        covered, reached = 0.0, self._started
        for start, end in sorted(self._spans):  # traces nest, so spans overlap
            covered += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        self.seconds, self.compile_seconds = elapsed - covered, covered
