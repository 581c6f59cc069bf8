"""How values are read from a command line or stdin, and written to stdout."""

import json
import sys

from shmcache.cli._output import Failure, is_terminal, say, to_bytes, write
from shmcache.codec.reader import StandIn
from shmcache.units import format_size

# JSON can be much longer than the value it stands for, through indentation and escapes.
_JSON_SLACK = 16
_CHUNK_BYTES = 1 << 20


def read_value(argument: str, *, as_json: bool, as_text: bool, max_entry_bytes: int) -> object:
    """The value that `set` was given. An argument of `-` stands for stdin."""
    if argument != "-":
        return _parse_json(argument) if as_json else argument
    data = _read_stdin(max_entry_bytes, _JSON_SLACK if as_json else 1)
    if as_json:
        return _parse_json(data)
    if not as_text:
        return data
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        raise ValueError(
            f"stdin is not UTF-8 at byte {error.start}; leave out --text to store bytes"
        ) from None


def _read_stdin(max_entry_bytes: int, slack: int) -> bytes:
    if sys.stdin is None:
        raise Failure("stdin is closed; give the value as an argument")
    data = bytearray()
    while chunk := sys.stdin.buffer.read(_CHUNK_BYTES):
        data += chunk
        if len(data) > max_entry_bytes * slack:
            raise Failure(
                f"stdin is too long for an entry, whose limit is {format_size(max_entry_bytes)}; "
                "resize the cache with a larger --max-entry-size"
            )
        if len(chunk) < _CHUNK_BYTES:  # The end: another read would wait for a second Ctrl-D.
            break
    return bytes(data)


def _parse_json(document: str | bytes) -> object:
    try:
        return json.loads(document)
    except RecursionError:
        raise ValueError("the JSON value is nested too deeply") from None
    except ValueError as error:
        raise ValueError(
            f"the value is not JSON ({error}); leave out --json to store it as it is"
        ) from None


def print_value(value: object, *, as_json: bool = False) -> None:
    """Text and bytes reach a pipe unchanged, text with a newline. A terminal gets escapes."""
    digits = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)  # A cache holds ints of any size.
    try:
        if as_json:
            say(_to_json(value))
        elif is_terminal(sys.stdout):
            say(value if isinstance(value, str) else repr(value))
        elif isinstance(value, bytes | bytearray):
            write(bytes(value))
        else:
            write(to_bytes(value if isinstance(value, str) else repr(value)) + b"\n")
    except RecursionError:
        raise Failure("the value is nested too deeply to print; --raw writes its bytes") from None
    finally:
        sys.set_int_max_str_digits(digits)


def type_label(value: object) -> str:
    if isinstance(value, StandIn):
        return f"{value.description.module}.{value.name}"
    return type(value).__name__


def _content(value: object) -> object:
    if isinstance(value, StandIn):
        return value.content()
    raise TypeError(f"it holds a {type(value).__name__}")


def _to_json(value: object) -> str:
    try:
        return json.dumps(value, allow_nan=False, default=_content)
    except (TypeError, ValueError) as error:
        raise Failure(f"the value has no JSON form ({error}); leave out --json") from None
