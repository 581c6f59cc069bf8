"""The engine relies on the GIL, so a free-threaded Python must turn it on or be refused."""

import pickle
import subprocess
import sys
import sysconfig

import pytest
from cli_support import child_environment

import shmcache
from shmcache import Cache, CacheError

free_threaded = pytest.mark.skipif(
    not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs a free-threaded Python"
)

# Ours comes first, so that no dependency can be what turns the GIL on.
COUNT_IN_THREADS = """
import importlib.util, sys, threading
before = sys._is_gil_enabled()
importlib.util.module_from_spec(importlib.util.spec_from_file_location("_native", sys.argv[2]))
print(before, sys._is_gil_enabled())

import shmcache
cache = shmcache.Cache(sys.argv[1])
def count():
    for _ in range(20_000):
        cache.incr("count")
for _ in range(4):
    threading.Thread(target=count).start()
"""


def count_in_threads(cache, *flags, **variables):
    command = [sys.executable, *flags, "-c", COUNT_IN_THREADS, cache.name]
    command.append(shmcache._native.__file__)
    return subprocess.run(
        command, env=child_environment(**variables), capture_output=True, text=True
    )


@free_threaded
def test_importing_turns_the_gil_on_and_threads_count_exactly(cache):
    done = count_in_threads(cache)
    assert (done.returncode, done.stdout) == (0, "False True\n"), done.stderr
    assert (cache["count"], cache.stats().recoveries, cache.check()) == (80_000, 0, [])


@free_threaded
@pytest.mark.parametrize(("flags", "variables"), [(["-Xgil=0"], {}), ([], {"PYTHON_GIL": "0"})])
def test_a_cache_is_refused_when_the_gil_is_forced_off(cache, flags, variables):
    done = count_in_threads(cache, *flags, **variables)
    assert (done.returncode, done.stdout) == (1, "False False\n")
    assert "shmcache needs the GIL" in done.stderr.splitlines()[-1]
    assert len(cache) == 0


def test_every_way_to_a_cache_asks_whether_the_gil_is_on(cache, monkeypatch):
    pickled = pickle.dumps(cache)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "_is_gil_enabled", lambda: False, raising=False)
        for call in (Cache, Cache.attach, shmcache.destroy, lambda _: pickle.loads(pickled)):
            with pytest.raises(CacheError, match="without PYTHON_GIL=0"):
                call(cache.name)
    assert cache.name in shmcache.list_caches()
