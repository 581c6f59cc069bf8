"""What bytecode says of variables and attributes: where their values come from, and what changes.

Both are estimates from one pass over the instructions. settings.py draws the conclusions.
"""

import dis
import enum
import functools
import re
from itertools import pairwise
from types import CodeType
from typing import TypeAlias

from shmcache._memo.bytecode import parameters, steps_of

# A variable, then attributes or constant keys: `state["hits"]` is ("state", "hits").
Path: TypeAlias = tuple[str, ...]

# Ends the path of a container whose members change.
MEMBERS = "*"
# Not `update`, `pop` or `setdefault`, with which decorators complete their options.
FILLING = {"add", "append", "appendleft", "clear", "discard", "extend", "insert", "remove"}
_CHANGING_AN_ITEM = {"STORE_SUBSCR", "DELETE_SUBSCR"}
_LOADING_AN_ATTRIBUTE = {"LOAD_ATTR", "LOAD_METHOD"}
# Functions whose results differ from one process to the next. Some only when called with nothing.
_RANDOM = re.compile(
    r"id|hash|urandom|token_(bytes|hex|urlsafe)|rand(int|range)|uniform|mk[ds]temp"
)
_CURRENT = re.compile(
    r"(time|monotonic|perf_counter|process_time)(_ns)?|clock|timer|utcnow|random|uuid[147]"
    r"|getpp?id|get_ident|get_native_id|gethostname"
)


class Origin(enum.Flag):
    LITERAL = 0
    GIVEN = enum.auto()  # From a parameter.
    CALLED = enum.auto()
    VOLATILE = enum.auto()  # From the clock, chance or the process's identity.


@functools.lru_cache(1024)
def changed_paths(code: CodeType) -> frozenset[Path]:
    """What it assigns to or fills, of `self` and the variables that it captures.

    `a.b["c"]` and its parts all start at one place in the source, which is how they are matched.
    """
    changed: set[Path] = set()
    paths: dict[object, Path] = {}
    start: object = None
    for step, following in pairwise(steps_of(code)):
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
        elif operation in ("LOAD_DEREF", "LOAD_FAST") and name in ("self", *code.co_freevars):
            paths[start] = (name,)
        elif start not in paths or not step.positions or step.positions.col_offset is None:
            continue
        elif operation in _CHANGING_AN_ITEM:
            changed.add((*paths.pop(start), MEMBERS))
        elif operation == "STORE_ATTR":
            path = paths.pop(start)  # An augmented assignment has loaded the attribute.
            changed.add(path if path[1:][-1:] == (name,) else (*path, name))
        elif operation in _LOADING_AN_ATTRIBUTE and name in FILLING:
            changed.add((*paths.pop(start), MEMBERS))
        elif operation in _LOADING_AN_ATTRIBUTE:
            paths[start] += (name,)
    return frozenset(changed)


def assigned_attributes(code: CodeType) -> set[str]:
    """Of any object."""
    if dis.opmap["STORE_ATTR"] not in code.co_code[::2]:  # Far quicker than disassembling.
        return set()
    return {step.argval for step in steps_of(code) if step.opname == "STORE_ATTR"}


@functools.lru_cache(256)
def origins(scopes: tuple[CodeType, ...]) -> dict[str, Origin]:
    """Of each variable, and each `.attribute` of any object, that these assign to."""
    found: dict[str, Origin] = {}
    for code in scopes:
        found |= {name: Origin.GIVEN for name in parameters(code) if name not in ("self", "cls")}
        _Trace(found).run(code)
    return found


class _Trace:
    """Runs code straight through, on a stack that has each value's last name and its origin."""

    def __init__(self, found: dict[str, Origin]) -> None:
        self._found = found
        self._stack: list[tuple[str, Origin]] = []
        self._chosen_by = Origin.LITERAL  # What has decided a branch since the last assignment.

    def run(self, code: CodeType) -> None:
        for step in steps_of(code):
            self._step(step, dis.stack_effect(step.opcode, step.arg, jump=False))

    def _step(self, step: dis.Instruction, effect: int) -> None:
        operation, name, stack = step.opname, str(step.argval), self._stack
        if operation in ("LOAD_FAST", "LOAD_DEREF", "LOAD_CLOSURE"):
            stack.append((name, self._found.get(name, Origin.LITERAL)))
        elif operation in ("STORE_FAST", "STORE_DEREF"):
            self._assign(name)
        elif operation == "STORE_ATTR":
            self._pop(1)
            self._assign(f".{name}")
        elif operation in _LOADING_AN_ATTRIBUTE:
            origin = self._pop(1) | self._found.get(f".{name}", Origin.LITERAL)
            stack += [(name, origin)] * (1 + effect)
        elif operation in ("CALL", "CALL_KW"):
            self._call(step.argval + 2 + (operation == "CALL_KW"))
        elif operation == "SWAP" and len(stack) >= step.argval:
            stack[-1], stack[-step.argval] = stack[-step.argval], stack[-1]
        elif "JUMP" in operation:  # One arm of `a if b else c` leaves its value by a jump.
            self._chosen_by |= self._pop(max(-effect, operation == "JUMP_FORWARD")) & Origin.GIVEN
        elif operation.startswith(("POP_", "STORE_", "END_")):
            self._pop(max(-effect, 0))
        elif effect > 0 and operation.startswith(("LOAD_", "PUSH_", "BUILD_")):
            stack += [(name, Origin.LITERAL)] * effect
        else:
            stack += [("", self._pop(max(1 - effect, 1)))] * max(1 + effect, 1)

    def _pop(self, count: int) -> Origin:
        origin = Origin.LITERAL
        for _ in range(min(count, len(self._stack))):
            origin |= self._stack.pop()[1]
        return origin

    def _assign(self, name: str) -> None:
        self._found[name] = self._found.get(name, Origin.LITERAL) | self._pop(1) | self._chosen_by
        self._chosen_by = Origin.LITERAL

    def _call(self, entries: int) -> None:
        """The function takes two of them."""
        is_volatile = any(
            name == "now" or _RANDOM.fullmatch(name) or (entries == 2 and _CURRENT.fullmatch(name))
            for name, _ in self._stack[-entries:][:2]
        )
        origin = self._pop(entries) | Origin.CALLED
        self._stack.append(("", Origin.VOLATILE if is_volatile else origin))
