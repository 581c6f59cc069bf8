"""How long to sleep between tries for a claim.

Waits poll: a blocking lock has no timeout, and would stop gevent's other greenlets.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from types import BuiltinFunctionType, ModuleType

from shmcache._process.clocks import monotonic
from shmcache.errors import LockTimeout

LONGEST_PAUSE = 0.01


def pauses() -> Iterator[float]:
    """Seconds to sleep between tries."""
    pause = 0.0005
    while True:
        yield pause
        pause = min(pause * 1.5, LONGEST_PAUSE)


def pauses_until(timeout: float, holder: str) -> Iterator[float]:
    """As `pauses`, and then LockTimeout, which says what the `holder` is doing."""
    deadline = monotonic() + timeout
    for pause in pauses():
        yield pause
        if monotonic() >= deadline:
            raise LockTimeout(f"{holder}, and did not finish in {timeout:g} s; try again")


def running_trio() -> ModuleType | None:
    """trio, if it runs the caller. Ask before asyncio, since trio may be its loop's guest."""
    if trio := sys.modules.get("trio"):
        with suppress(RuntimeError):
            trio.lowlevel.current_task()
            return trio
    return None


async def asleep(seconds: float) -> None:
    """Sleep in the running task, whether it is asyncio's or trio's."""
    if trio := running_trio():
        await trio.sleep(seconds)
        return
    import asyncio  # Slow to import, and by now it has been.

    if isinstance(time.monotonic, BuiltinFunctionType):
        await asyncio.sleep(seconds)
    else:  # A test may have frozen the loop's clock, and then its timers never fire.
        await asyncio.to_thread(time.sleep, seconds)
