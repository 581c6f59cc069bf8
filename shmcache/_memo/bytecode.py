"""What can be read from a function's bytecode: what it does, and what it changes."""

import bisect
import dis
import functools
import inspect
from collections.abc import Callable, Iterator
from itertools import pairwise
from types import CodeType
from typing import Any, TypeAlias

from shmcache._memo.canonical import canonical, digest, is_constant

# A captured variable, then attributes or constant keys: `state["hits"]` is ("state", "hits").
Path: TypeAlias = tuple[str, ...]

# Ends the path of a container whose members change.
MEMBERS = "*"
# Not `update`, `pop` or `setdefault`, with which decorators complete their options.
_FILLING = {"add", "append", "appendleft", "clear", "discard", "extend", "insert", "remove"}
_FILLER = {"NOP", "EXTENDED_ARG", "NOT_TAKEN"}
_ABOUT_A_CLASS = {"__doc__", "__firstlineno__"}
_CHANGING_AN_ITEM = {"STORE_SUBSCR", "DELETE_SUBSCR"}
_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_COROUTINE


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _FILLER]


@functools.lru_cache(256)
def code_digest(code: CodeType) -> str:
    """Leaves out the file, lines and docstrings, and the offsets and indexes that those shift."""
    steps: list[dis.Instruction] = []
    for step in _steps(code):
        if step.opname == "STORE_NAME" and step.argval in _ABOUT_A_CLASS:
            steps.pop()
        else:
            steps.append(step)

    def position(offset: int) -> int:
        return bisect.bisect_left(steps, offset, key=lambda step: step.offset)

    def operand(step: dis.Instruction) -> object:
        if step.opcode in dis.hasjrel:
            return position(step.argval)
        if step.opcode in dis.hasconst:
            return constant_text(code.co_consts[step.arg or 0], code_digest)
        return step.argrepr or step.arg

    bytecode: Any = dis.Bytecode(code)
    handlers = [
        (*map(position, (each.start, each.end, each.target)), each.depth)
        for each in bytecode.exception_entries
    ]
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount
    body = [(step.opname, operand(step)) for step in steps]
    return digest(repr((parameters(code), counts, code.co_flags & _FLAGS, body, handlers)))


def constant_text(constant: object, of_code: Callable[[CodeType], str]) -> str:
    if isinstance(constant, CodeType):
        return of_code(constant)
    return canonical(constant) if is_constant(constant) else repr(constant)


def parameters(code: CodeType) -> tuple[str, ...]:
    """The one with two stars comes last."""
    starred = (code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)).bit_count()
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + starred]


def with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_nested(constant)


@functools.lru_cache(1024)
def changed_paths(code: CodeType) -> frozenset[Path]:
    """What it assigns to or fills, of the variables that it captures.

    `a.b["c"]` and its parts all start at one place in the source, which is how they are matched.
    """
    changed: set[Path] = set()
    paths: dict[object, Path] = {}
    start: object = None
    for step, following in pairwise(_steps(code) if code.co_freevars else ()):
        name, operation = step.argval, step.opname
        if operation == "LOAD_CONST" and type(name) is str and start in paths:
            # An augmented assignment copies the key.
            if following.opname in (*_CHANGING_AN_ITEM, "COPY"):
                changed.add((*paths.pop(start), name))
            elif following.opname == "BINARY_SUBSCR" or following.argrepr == "[]":
                paths[start] += (name,)
        start = step.positions and (step.positions.lineno, step.positions.col_offset)
        if operation == "STORE_DEREF" and name in code.co_freevars:
            changed.add((name,))
        elif operation == "LOAD_DEREF" and name in code.co_freevars:
            paths[start] = (name,)
        elif start not in paths or not step.positions or step.positions.col_offset is None:
            continue
        elif operation in _CHANGING_AN_ITEM:
            changed.add((*paths.pop(start), MEMBERS))
        elif operation == "STORE_ATTR":
            path = paths.pop(start)  # An augmented assignment has loaded the attribute.
            changed.add(path if path[1:][-1:] == (name,) else (*path, name))
        elif operation in ("LOAD_ATTR", "LOAD_METHOD") and name in _FILLING:
            changed.add((*paths.pop(start), MEMBERS))
        elif operation in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[start] += (name,)
    return frozenset(changed)


@functools.lru_cache(256)
def attributes_from_arguments(initializer: CodeType) -> frozenset[str]:
    """The attributes that an `__init__` names after its parameters, or computes from them."""
    given = set(parameters(initializer)[1:])
    found = {*given, *(f"_{name}" for name in given)}
    uses_one = False
    for step in _steps(initializer):
        names = step.argval if type(step.argval) is tuple else (step.argval,)
        if step.opname.startswith(("STORE_FAST", "STORE_ATTR")):
            if uses_one:
                (found if step.opname == "STORE_ATTR" else given).add(names[0])
            uses_one, names = False, names[1:]
        elif step.opname == "POP_TOP":
            uses_one = False
        if "LOAD_FAST" in step.opname or step.opname == "LOAD_DEREF":
            uses_one = uses_one or not given.isdisjoint(names)
    return frozenset(found)
