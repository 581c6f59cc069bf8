"""A daemon thread that starts again in a forked child."""

import threading
import weakref
from abc import ABC, abstractmethod

from shmcache._process import forks

_running: "weakref.WeakSet[Background]" = weakref.WeakSet()


class Background(ABC):
    """Starts at once, so a subclass calls `__init__` last."""

    def __init__(self, name: str) -> None:
        self._thread_name = name
        self._start()
        _running.add(self)

    @abstractmethod
    def _run(self, stop: threading.Event) -> None:
        """Work until `stop` is set, or is no longer `self._stop`.

        Under gevent the old greenlet lives on in a forked child, which has a new event.
        """

    def _start(self) -> None:
        self._stop = threading.Event()
        self._thread = threading.Thread(
            target=self._run, args=(self._stop,), name=self._thread_name, daemon=True
        )
        self._thread.start()

    def restart_in_child(self) -> None:
        self._start()

    def ask_to_stop(self) -> None:
        _running.discard(self)
        self._stop.set()

    def stop(self) -> None:
        self.ask_to_stop()
        if self._thread is not threading.current_thread():
            self._thread.join()


@forks.in_child
def _restart() -> None:
    for each in list(_running):
        each.restart_in_child()
