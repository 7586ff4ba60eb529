"""Where a run's time went."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

T = TypeVar("T")


class Stopwatch:
    """Splits the time of the thread that enters it. Each moment counts once: for "compiling" if JAX was tracing or
    compiling, and otherwise for the innermost `part`. Work in other threads counts only while this one waits for it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._open, self._compiled, self._since = ["other"], [(0.0, 0.0)], time.time()

    def __enter__(self) -> "Stopwatch":
        self._thread = threading.get_ident()
        jax.monitoring.register_event_time_span_listener(self._on_span)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self._on_span)
        self.lap()

    def lap(self) -> dict[str, float]:
        """The seconds so far."""
        before, self._since = self._since, time.time()
        self.seconds[self._open[-1]] += self._since - before
        return defaultdict(float, self.seconds)

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        self.lap()
        self._open.append(name)
        try:
            yield
        finally:
            self.lap()
            self._open.pop()

    def timed(self, name: str, items: Iterable[T]) -> Iterator[T]:
        """The wait for each item counts for `name`."""
        stream = iter(items)
        while True:
            with self.part(name):
                try:
                    item = next(stream)
                except StopIteration:
                    return
            yield item

    def _on_span(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        if not event.startswith("/jax/core/compile/") or threading.get_ident() != self._thread:
            return
        seconds = end_time - start_time
        while self._compiled[-1][0] >= start_time:  # Inner traces were reported first.
            inner = self._compiled.pop()
            seconds -= inner[1] - inner[0]
        self._compiled.append((start_time, end_time))
        self.seconds["compiling"] += seconds
        self.seconds[self._open[-1]] -= seconds
