"""The storage and strategy tests of `limits`, on our storages alone. Runs in the sdist's tests.

Their classes are parametrized over servers at fixed addresses, which nothing here may reach. So
only their methods are taken, into new classes, and their conftest is not loaded.
"""

import asyncio
import contextlib
import functools
import importlib
import inspect
import os
import sys
import types

from shmcache.integrations.limits import AsyncShmStorage, ShmStorage

# They import this plugin only to name the servers' fixtures.
sys.modules["pytest_lazy_fixtures"] = types.SimpleNamespace(lf=str)

URI = f"shm://{os.environ['CACHE_NAME']}?size=1MB"
OURS = {"": (URI, ShmStorage), "aio.": (f"async+{URI}", AsyncShmStorage)}


def on_ours(test, uri, kind):
    given = {"uri": uri, "args": {}, "expected_instance": kind, "fixture": None}
    test = functools.partial(
        test, **{name: given[name] for name in list(inspect.signature(test).parameters)[1:]}
    )

    def attempt(self):
        ShmStorage(URI).reset()
        if inspect.iscoroutine(result := test(self)):
            asyncio.run(result)

    def run(self):
        # They go by the real clock, and on any storage fail if a minute ends meanwhile or the
        # machine stalls. Their own project runs them again too.
        for _ in range(2):
            with contextlib.suppress(AssertionError):
                return attempt(self)
        return attempt(self)

    return run


for package, ours in OURS.items():
    for module in ("test_storage", "test_strategy"):
        for name, theirs in vars(importlib.import_module(f"tests.{package}{module}")).items():
            marks = getattr(theirs, "pytestmark", []) if isinstance(theirs, type) else []
            if any(mark.name == "parametrize" and "uri" in mark.args[0] for mark in marks):
                tests = {n: on_ours(t, *ours) for n, t in vars(theirs).items() if n[:5] == "test_"}
                globals()[name + ours[1].__name__] = type(name, (), tests)
del theirs
