"""A WSGI application whose scheduler runs in one worker, and moves on when that worker ends.

    gunicorn --chdir examples --workers 4 scheduler:app
    curl localhost:8000/

With `--preload`, start the thread in gunicorn's `post_fork` hook, or the master would be the one.
`shmcache destroy scheduler-example` frees the cache afterwards.
"""

import json
import os
import threading
import time
from collections.abc import Callable

from shmcache import Cache

cache = Cache(os.environ.get("CACHE_NAME", "scheduler-example"), size="1MB")


def run_scheduler() -> None:
    while True:
        cache.incr(f"ticks:{os.getpid()}")
        time.sleep(0.1)


def lead() -> None:
    cache.lock("scheduler").acquire()  # Never released, so the other workers wait here.
    run_scheduler()


threading.Thread(target=lead, daemon=True).start()


def app(environ: dict[str, object], start_response: Callable[..., object]) -> list[bytes]:
    ticks = {key.removeprefix("ticks:"): count for key, count in cache.items("ticks:")}
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps({"served_by": os.getpid(), "ticks_by_worker": ticks}).encode()]
