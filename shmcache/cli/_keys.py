"""How keys are named on a command line, and shown."""

import argparse
import ast
import datetime
import math
import os
import reprlib
from contextlib import suppress
from uuid import UUID

from shmcache import Cache
from shmcache._types import Key
from shmcache.cli._output import Failure
from shmcache.codec._keys import ClassName

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 100


def add_key_type(parser: argparse.ArgumentParser, subject: str = "KEY") -> None:
    parser.add_argument(
        "-k",
        "--key-type",
        choices=("str", "bytes", "int", "uuid", "literal"),
        default="str",
        metavar="TYPE",
        help=f"how to read {subject}: str (the default), bytes, int, uuid, or literal for "
        r"Python's notation, such as b'\x00id' or ('user', 1)",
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
    if key_type == "uuid":
        try:
            return UUID(text)
        except ValueError:
            raise ValueError(f"{brief(text)} is not a UUID; leave out --key-type uuid") from None
    with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        key = _evaluate(ast.parse(text.strip(), mode="eval").body)
        if isinstance(key, str | bytes | int | UUID | datetime.date | tuple) and not isinstance(
            key, bool
        ):
            return key
    raise ValueError(
        f"{brief(text)} is not a str, bytes, int, UUID or tuple literal; "
        r"""write "'name'", "b'\x00id'", "('user', 1)" or 42"""
    )


def _evaluate(node: ast.expr) -> object:
    """A literal, or one of the other items that `repr` shows in a key."""
    match node:
        case ast.Tuple(items):
            return tuple(map(_evaluate, items))
        case ast.Call(ast.Name("UUID"), [ast.Constant(str(text))], []):
            return UUID(text)
        case ast.Call(ast.Name("ClassName"), [ast.Constant(str(text))], []):
            return ClassName(text)
        case ast.Call(
            ast.Attribute(ast.Name("datetime"), "date" | "datetime" as kind), parts, zone
        ):
            options = {str(each.arg): _evaluate(each.value) for each in zone}
            return getattr(datetime, kind)(*map(_evaluate, parts), **options)
        case ast.Attribute(ast.Attribute(ast.Name("datetime"), "timezone"), "utc"):
            return datetime.UTC
        case ast.Name("inf"):
            return math.inf
        case ast.UnaryOp(ast.USub(), ast.Name("inf")):
            return -math.inf
    return ast.literal_eval(node)


def parse_prefix(text: str, key_type: str) -> str | bytes:
    prefix = parse_key(text, key_type)
    if not isinstance(prefix, str | bytes):
        raise ValueError(f"{type(prefix).__name__} keys have no prefix; give a str or bytes one")
    return prefix


def show_literal(key: object) -> str:
    """As `--key-type literal` reads it."""
    if isinstance(key, tuple):
        return f"({', '.join(map(show_literal, key))}{',' if len(key) == 1 else ''})"
    return repr(ClassName.of(key) if isinstance(key, type) else key)


def show_key(key: Key) -> str:
    return str(key) if isinstance(key, str | UUID) else show_literal(key)


def brief(key: Key) -> str:
    """A key as it appears in a message."""
    return _BRIEF.repr(key)


def missing_key(cache: Cache, key: Key) -> Failure:
    """The failure for an absent key. It points to a key that differs only in its type."""
    message = f"no key {brief(key)} in cache {cache.name!r}"
    text = os.fsdecode(key) if isinstance(key, bytes) else str(key)
    for key_type in ("str", "bytes", "int", "uuid", "literal"):
        with suppress(ValueError, TypeError, OverflowError):
            twin = parse_key(text, key_type)
            if twin != key and twin in cache:
                return Failure(f"{message}; for {brief(twin)}, add --key-type {key_type}")
    return Failure(message)
