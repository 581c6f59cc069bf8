"""A program that ends with its cache still open."""

import subprocess
import sys

import pytest
from cli_support import child_environment

START = """
import contextvars, dataclasses, os, sys, shmcache

@dataclasses.dataclass(frozen=True)
class Point:
    x: int

    def refers_to_the_globals(self): ...

cache = shmcache.Cache.attach(sys.argv[1])
"""


def output_of(script, cache):
    command = [sys.executable, "-c", START + script, cache.name]
    done = subprocess.run(command, env=child_environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "use", ["cache['p'] = Point(1)", "f = cache.memoize(name='f')(lambda p: 0); f(Point(1))"]
)
def test_the_globals_of_a_cached_classs_module_are_finalized(cache, use):
    script = f"""
class Last:
    def __del__(self, write=os.write):
        write(1, b"finalized")

{use}
last = Last()
"""
    assert output_of(script, cache) == "finalized"


def test_a_finalizer_may_use_the_cache_after_the_modules_have_gone(cache):
    script = """
class Last:
    def __del__(self, write=os.write, cache=cache, point=Point(1), error=Exception):
        for call in (
            lambda: cache.set("p", point),
            lambda: cache.get("p"),
            lambda: cache.get("t", copy=False),
        ):
            try:
                call()
            except error:
                pass
        write(1, b"finalized")

cache.update(p=Point(1), t=(1,))
cache["p"]
contextvars.ContextVar("outlives the modules").set(Last())
"""
    assert output_of(script, cache) == "finalized"
