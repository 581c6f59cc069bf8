"""Three clocks, since tests mock those of the `time` module.

`now_ms` is the time of deadlines, which follows such a mock only in an isolated process.
`monotonic`, for waits, and `real_time`, for heartbeats, never do.
"""

import time

from shmcache._native import monotonic, real_time, tell_time

__all__ = ["follow_mocks", "monotonic", "now_ms", "real_time"]

# freezegun gives the real time to a caller that has `threading` within this many frames. A sweep or
# a refresh would then disagree with the test about what has expired.
_FRAMES_INSPECTED = 5

_follows_mocks = False


def follow_mocks() -> None:
    """From now on the engine asks `now_ms` at the start of each call."""
    global _follows_mocks
    _follows_mocks = True
    tell_time(now_ms())


def now_ms() -> int:
    seconds = _mocked_time(_FRAMES_INSPECTED) if _follows_mocks else real_time()
    return max(round(seconds * 1e6) // 1000, 0)


def _mocked_time(depth: int) -> float:
    return _mocked_time(depth - 1) if depth else float(time.time())
