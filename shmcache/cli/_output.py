"""Writing to stdout and stderr. Anyone who can write to a cache chooses its keys and values, so
none of their control characters may reach a terminal."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TextIO


class Failure(Exception):
    """Ends the command with this one line on stderr, and exit status 1."""


def escape(text: str) -> str:
    """Spells out, as Python does, every character that is not printable."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def can_redraw(stream: TextIO | None) -> bool:
    return is_terminal(stream) and os.environ.get("TERM") != "dumb"


def say(line: str = "") -> None:
    """Prints one line, escaped."""
    if sys.stdout is not None:
        write(f"{escape(line)}\n".encode(sys.stdout.encoding, "backslashreplace"))


def write(data: bytes) -> None:
    """Writes bytes to stdout as they are."""
    if sys.stdout is None:
        return
    rest = memoryview(data)
    while rest:  # Under `python -u` the stream is raw, and may take only a part.
        rest = rest[sys.stdout.buffer.write(rest) :]


def to_bytes(text: str) -> bytes:
    """Text for a pipe: UTF-8, with any undecodable bytes of a command line as they came."""
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return text.encode("utf-8", "backslashreplace")


def flush() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()


def finish_output() -> None:
    """Flushes stdout or gives up on it, so that the interpreter has nothing to report at exit."""
    try:
        flush()
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def complain(message: str) -> None:
    """Prints one line on stderr, after whatever has been written to stdout."""
    with suppress(OSError):
        flush()
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"shmcache: {escape(message)}", file=sys.stderr, flush=True)


def describe_error(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    return str(error) or type(error).__name__


def counted(number: int, singular: str = "entry", plural: str = "entries") -> str:
    return f"{number:,} {singular if number == 1 else plural}"


def table(rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Lines of columns, with `<` or `>` in `align` for each. The last cell of a row that has
    too few runs on over the remaining columns."""
    widths = [0] * len(align)
    for row in rows:
        for column, cell in enumerate(row if len(row) == len(align) else row[:-1]):
            widths[column] = max(widths[column], len(cell))
    return [
        "  ".join(f"{cell:{align[i]}{widths[i]}}" for i, cell in enumerate(row)).rstrip()
        for row in rows
    ]
