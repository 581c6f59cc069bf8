"""`TEST_RUNNER = "shmcache.testing.django.IsolatedRunner"`. See docs/testing.md."""

import contextlib
import unittest
from typing import Any

try:
    from django.test import runner
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'{error}; the Django test runner needs `pip install "shmcache[django]"`', name=error.name
    ) from error

from shmcache.testing import fresh, isolate

__all__ = ["IsolatedRunner"]


class _Freshening(unittest.TestResult):
    """A result is told of each test after `setUpClass` and before `setUp`, whatever its class."""

    _around_test = contextlib.ExitStack()

    def startTest(self, test: unittest.TestCase) -> None:
        if not getattr(test, "shmcache_keep", False):
            self._around_test.enter_context(fresh())
        super().startTest(test)

    def stopTest(self, test: unittest.TestCase) -> None:
        super().stopTest(test)
        self._around_test.close()


class _WorkerResult(_Freshening, runner.RemoteTestResult):
    pass


class _WorkerRunner(runner.RemoteTestRunner):
    resultclass = _WorkerResult


def _init_worker(*args: Any, **kwargs: Any) -> None:
    isolate()  # Before a spawned worker imports the apps.
    runner.ParallelTestSuite.init_worker(*args, **kwargs)


class _ParallelSuite(runner.ParallelTestSuite):
    init_worker = _init_worker
    runner_class = _WorkerRunner


class IsolatedRunner(runner.DiscoverRunner):
    """Gives the run, and each parallel worker, private caches that every test finds empty."""

    parallel_test_suite = _ParallelSuite

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        isolate()
        super().__init__(*args, **kwargs)

    def get_resultclass(self) -> Any:
        chosen = super().get_resultclass() or getattr(self.test_runner, "resultclass", None)
        base = chosen or unittest.TextTestResult
        return type(base.__name__, (_Freshening, base), {})
