"""Runs hooks in a forked child, even one forked from C without Python's own hooks, as uWSGI may."""

import os
from collections.abc import Callable

_hooks: list[Callable[[], None]] = []
_pid = os.getpid()


def in_child(hook: Callable[[], None]) -> Callable[[], None]:
    _hooks.append(hook)
    return hook


def notice() -> None:
    """The engine has every handle call this before its first operation in a child."""
    if os.getpid() != _pid:
        _run_hooks()


def _run_hooks() -> None:
    global _pid
    _pid = os.getpid()
    for hook in _hooks:
        hook()


os.register_at_fork(after_in_child=_run_hooks)
