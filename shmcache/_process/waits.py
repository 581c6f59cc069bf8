"""How long to sleep between tries for a claim.

Waits poll: a blocking lock has no timeout, and would stop gevent's other greenlets.
"""

import sys
import time
from collections.abc import Iterator
from types import BuiltinFunctionType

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


async def asleep(seconds: float) -> None:
    """Sleep in the running task, whether it is asyncio's or trio's."""
    if trio := sys.modules.get("trio"):
        try:
            trio.lowlevel.current_task()
        except RuntimeError:
            pass
        else:
            await trio.sleep(seconds)
            return
    import asyncio  # Slow to import, and by now it has been.

    if isinstance(time.monotonic, BuiltinFunctionType):
        await asyncio.sleep(seconds)
    else:  # A test may have frozen the loop's clock, and then its timers never fire.
        await asyncio.to_thread(time.sleep, seconds)
