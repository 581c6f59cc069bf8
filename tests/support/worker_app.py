"""A WSGI application that counts its requests in a cache. Also gunicorn's configuration file."""

import json
import os
import sys
import time

from shmcache import Cache

# Here, in the master: a worker that has dropped root may be unable to read these files.
sys.modules.setdefault("worker_app", sys.modules[__name__])
"".encode("idna")

control_socket_disable = True


def create():
    cache = Cache(
        os.environ["CACHE"],
        "1MB",
        owner=int(os.environ["CACHE_OWNER"]) if "CACHE_OWNER" in os.environ else None,
        sweep_interval=0.05,
        lock_timeout=60,
    )

    def application(environ, start_response):
        if environ["PATH_INFO"] == "/hang":
            cache.set("hanging", os.getpid())
            while True:
                cache.set("busy", bytes(30_000))
        if environ["PATH_INFO"] == "/expire":
            cache.set("brief", 1, ttl=0.001)
        time.sleep(0.001)
        answer = {"count": cache.incr("count"), "pid": os.getpid(), "uid": os.geteuid()}
        start_response("200 OK", [("Content-Type", "application/json")])
        return [json.dumps(answer).encode()]

    return application
