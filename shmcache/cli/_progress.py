"""A one-line progress bar on stderr, drawn only on a terminal and erased at the end."""

import os
import sys
import time
from contextlib import suppress
from typing import Self

from shmcache.cli._output import can_redraw

_REDRAW_SECONDS = 0.1
_BAR_CELLS = 30
_ERASE_LINE = "\r\x1b[K"


class Progress:
    """A context manager, and the `progress=` callback of the cache's long operations."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._enabled = can_redraw(sys.stderr)
        self._drawn_at: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn_at is not None:
            self._draw("")

    def __call__(self, done: int, total: int) -> None:
        if not self._enabled:
            return
        now = time.monotonic()
        if self._drawn_at is not None and now - self._drawn_at < _REDRAW_SECONDS:
            return
        self._drawn_at = now
        share = min(done / total, 1.0) if total > 0 else 1.0
        bar = "#" * int(share * _BAR_CELLS)
        self._draw(f"{self._label} {share:4.0%} [{bar:.<{_BAR_CELLS}}]")

    def _draw(self, line: str) -> None:
        with suppress(OSError):  # Losing the terminal is no reason to abandon the work.
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            sys.stderr.write(_ERASE_LINE + line[: columns - 1])
            sys.stderr.flush()
