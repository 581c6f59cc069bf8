"""Private Redis and memcached servers, on unix sockets, that end with their `with` block."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

_START_SECONDS = 20


def redis_server(memory_bytes: int, *options: str) -> AbstractContextManager[str]:
    return _serve(
        *("redis-server", "--port", "0", "--save", "", "--appendonly", "no"),
        *("--maxmemory", str(memory_bytes), "--maxmemory-policy", "allkeys-lru"),
        *options,
        socket_option="--unixsocket",
    )


def memcached_server(memory_bytes: int) -> AbstractContextManager[str]:
    return _serve(
        *("memcached", "-m", str(memory_bytes >> 20), "-t", str(len(os.sched_getaffinity(0)))),
        *(("-u", "root") if os.geteuid() == 0 else ()),
        socket_option="-s",
    )


@contextmanager
def _serve(*command: str, socket_option: str) -> Iterator[str]:
    """Yield the socket's path once the server accepts connections."""
    with tempfile.TemporaryDirectory(prefix="bench_") as directory:
        path, log = f"{directory}/socket", Path(directory, "log")
        with log.open("wb") as output:
            server = subprocess.Popen(
                [*command, socket_option, path], cwd=directory, stdout=output, stderr=output
            )
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _accepts(path):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")
                time.sleep(0.005)
            yield path
        finally:
            server.kill()
            server.wait()


def _accepts(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0
