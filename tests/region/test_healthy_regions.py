"""Two troubles at once, or a misleading sign, never cost a cache in use its entries."""

import os
import sys
import time

import pytest
from processes import Children, Flag
from situations import region_path

from shmcache import Cache

ENTRIES = {key: key for key in range(100)}


def pause_before(function, pause):
    """Calls `pause` before this process's first call of the C function of that name."""

    def profile(frame, event, called):
        if event == "c_call" and called.__name__ == function:
            sys.setprofile(None)
            pause()

    sys.setprofile(profile)


@pytest.mark.parametrize("step", ["swap_state", "entries", "commit"])
def test_removing_the_lock_file_during_a_resize_loses_nothing(new_cache, step):
    """A newcomer has made its copy when the resizer goes on, and waits until that one must."""
    cache = new_cache(policy="noeviction")
    cache.update(ENTRIES)
    removed, copied, stuck = Flag(), Flag(), Flag()

    def remove_lock_file():
        os.remove(f"{region_path(cache.name)}+lock")
        removed.set()
        copied.wait()
        sleep = time.sleep
        time.sleep = lambda seconds: (stuck.set(), sleep(seconds))

    def resize():
        if step == "commit":
            region = type(cache._current())
            run = region.step

            def run_step(self, action, timeout):
                if action == self.engine.resize_commit and not removed:
                    remove_lock_file()
                return run(self, action, timeout)

            region.step = run_step
        else:
            pause_before(step, remove_lock_file)
        try:
            cache.resize("2MB")
        finally:
            stuck.set()

    def arrive():
        removed.wait()
        pause_before("hand_over", lambda: (copied.set(), stuck.wait()))
        return dict(Cache(cache.name).items())

    with Children() as children:
        resizer, newcomer = children.start(resize), children.start(arrive)
        assert newcomer.result() == ENTRIES
        resizer.result()
    assert (dict(cache.items()), cache.size, cache.check()) == (ENTRIES, 2 << 20, [])
