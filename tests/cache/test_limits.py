"""Each stated limit holds exactly, and refuses without copying what is over it."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cli_support import child_environment
from processes import Children, Flag, in_child

from shmcache import Cache, CacheFull, EntryTooLarge

MIB = 1 << 20

# Small, since it is forked a thousand times. Each child stays until stdin closes.
CROWD = """
import os, sys, shmcache
for _ in range(int(sys.argv[2])):
    ours, theirs = os.pipe()
    if not os.fork():
        try:
            cache = shmcache.Cache.attach(sys.argv[1])
            cache.incr("count")
            os.close(theirs)
            os.read(0, 1)
        finally:
            os._exit(0)
    os.close(theirs)
    os.read(ours, 1)
    os.close(ours)
print("attached", flush=True)
for _ in range(int(sys.argv[2])):
    os.wait()
"""


@pytest.mark.slow
@pytest.mark.long
def test_1_024_processes_attach_to_a_default_cache_and_the_next_is_told_why_not(name):
    if 0 <= resource.getrlimit(resource.RLIMIT_NPROC)[0] < 2000 and os.geteuid():
        pytest.skip("this user may not start 1,024 processes")
    with Cache(name) as cache:
        with subprocess.Popen(
            [sys.executable, "-c", CROWD, name, "1023"],
            env=child_environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        ) as crowd:
            assert crowd.stdout.readline() == b"attached\n"
            assert (cache["count"], cache.stats().processes) == (1023, 1024)

            def one_more():
                with pytest.raises(CacheFull, match=r"1,024 processes.*max_processes"):
                    Cache.attach(name)

            in_child(one_more)
        assert in_child(lambda: Cache.attach(name).incr("count")) == 1024
        assert cache.stats().processes == 1


def test_a_child_past_the_limit_is_refused_until_a_place_is_free(new_cache):
    cache, joined, refused, freed = new_cache(max_processes=2), Flag(), Flag(), Flag()

    def late():
        with pytest.raises(CacheFull, match="max_processes"):
            cache.incr("count")
        refused.set()
        freed.wait()
        return cache.incr("count")

    with Children() as children:
        first = children.start(lambda: (cache.incr("count"), joined.set(), signal.pause()))
        joined.wait()
        second = children.start(late)
        refused.wait()
        first.kill()
        freed.set()
        assert second.result() == 2


def refused_in_little_memory(cache, make, call, error):
    """`call(make())` raises with 16 MiB of address space to spare, and changes nothing."""
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a limit on address space")

    def attempt():
        argument = make()
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 16 * MIB,) * 2)
        with pytest.raises(error) as caught:
            call(argument)
        return str(caught.value)

    cache["key"] = "old"
    message = in_child(attempt)
    assert dict(cache.items()) == {"key": "old"}
    assert len(message) < 400
    return message


@pytest.mark.parametrize("key", ["k" * 65535, b"k" * 65535, "é" * 32767 + "k"], ids=len)
def test_a_key_may_have_65_535_bytes(cache, key):
    cache[key] = 1
    assert list(cache.items()) == [(key, 1)]
    with pytest.raises(EntryTooLarge, match=r"65,?535"):
        cache[key + key[-1:]] = 1


@pytest.mark.parametrize("unit", [b"k", "k", "é", "\ud800"], ids=ascii)
def test_a_huge_key_is_refused_in_little_memory(cache, unit):
    message = refused_in_little_memory(
        cache, lambda: unit * (24 * MIB), lambda key: cache.set(key, 1), EntryTooLarge
    )
    assert "key" in message


def doubled(times):
    value = [0]
    for _ in range(times):
        value = [value, value]
    return value


HUGE_VALUES = {
    "bytes": lambda: bytes(256 * MIB),
    "bytearray": lambda: bytearray(24 * MIB),
    "memoryview": lambda: memoryview(bytes(256 * MIB)),
    "strided memoryview": lambda: memoryview(bytes(256 * MIB))[::2],
    "ascii": lambda: "a" * (24 * MIB),
    "text": lambda: "é" * (24 * MIB),
    "surrogates": lambda: "\ud800" * (12 * MIB),
    "int": lambda: 1 << (8 * 24 * MIB),
    "bytes in a list": lambda: [bytes(256 * MIB)],
    "text in a list": lambda: ["é" * (24 * MIB)],
    "text in a tuple": lambda: ("é" * (24 * MIB),),
    "long list": lambda: [None] * (4 * MIB),
    "long tuple": lambda: (None,) * (4 * MIB),
    "one string many times": lambda: ["a" * 100_000] * 100_000,
    "one string many times, among others": lambda: (1, *["a" * 100_000] * 100_000),
    "one string as many values": lambda: dict.fromkeys(range(10_000), "a" * 100_000),
    "2**200 leaves": lambda: doubled(200),
}


@pytest.mark.parametrize("make", HUGE_VALUES.values(), ids=HUGE_VALUES)
def test_a_huge_value_is_refused_in_little_memory(cache, make):
    message = refused_in_little_memory(
        cache, make, lambda value: cache.set("key", value), EntryTooLarge
    )
    assert "limit" in message and "larger" in message


WRAPPERS = {"list": lambda v: [v], "tuple": lambda v: (v,), "dict": lambda v: {"k": v}}


def nested(wrap, depth):
    value = 0
    for _ in range(depth):
        value = wrap(value)
    return value


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_value_may_nest_256_deep(cache, wrap):
    cache["key"] = nested(wrap, 256)
    assert cache["key"] == nested(wrap, 256)
    for depth in (257, 100_000):
        message = refused_in_little_memory(
            cache,
            lambda depth=depth: nested(wrap, depth),
            lambda value: cache.set("key", value),
            ValueError,
        )
        assert "256" in message
