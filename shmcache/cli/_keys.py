"""How keys of the three types are named on a command line, and shown."""

import argparse
import ast
import os
import reprlib
from contextlib import suppress

from shmcache import Cache
from shmcache.cli._output import Failure

Key = str | bytes | int

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 100


def add_key_type(parser: argparse.ArgumentParser, subject: str = "KEY") -> None:
    parser.add_argument(
        "-k",
        "--key-type",
        choices=("str", "bytes", "int", "literal"),
        default="str",
        metavar="TYPE",
        help=f"how to read {subject}: str (the default), bytes, int, or literal for Python's "
        r"notation, such as b'\x00id'",
    )


def parse_key(text: str, key_type: str) -> Key:
    if key_type == "str":
        return text
    if key_type == "bytes":
        return os.fsencode(text)
    if key_type == "int":
        try:
            return int(text)
        except ValueError:
            raise ValueError(f"{brief(text)} is not an int; leave out --key-type int") from None
    with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        key = ast.literal_eval(text)
        if isinstance(key, str | bytes | int) and not isinstance(key, bool):
            return key
    raise ValueError(
        f"{brief(text)} is not a str, bytes or int literal; "
        r"""write "'name'", "b'\x00id'" or 42"""
    )


def parse_prefix(text: str, key_type: str) -> str | bytes:
    prefix = parse_key(text, key_type)
    if isinstance(prefix, int):
        raise ValueError("int keys have no prefix; give a str or bytes one")
    return prefix


def show_key(key: Key) -> str:
    return key if isinstance(key, str) else repr(key)


def brief(key: Key) -> str:
    """A key as it appears in a message."""
    return _BRIEF.repr(key)


def missing_key(cache: Cache, key: Key) -> Failure:
    """The failure for an absent key. It points to a key that differs only in its type."""
    message = f"no key {brief(key)} in cache {cache.name!r}"
    text = os.fsdecode(key) if isinstance(key, bytes) else str(key)
    for key_type in ("str", "bytes", "int"):
        with suppress(ValueError, OverflowError):
            twin = parse_key(text, key_type)
            if twin != key and twin in cache:
                return Failure(f"{message}; for {brief(twin)}, add --key-type {key_type}")
    return Failure(message)
