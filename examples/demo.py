"""Four gunicorn workers share one cache.

    pip install -e ".[demo]" && python examples/demo.py

This starts gunicorn_demo/app.py on a free loopback port, shows one worker's result being served
by the others, reads the cache from other processes, and removes everything it made.
"""

import http.client
import importlib.util
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

APP_DIRECTORY = Path(__file__).resolve().parent / "gunicorn_demo"
HOST = "127.0.0.1"
WORKERS = 4
LIMIT = 5_000_000
MAX_ROUNDS = 200
TIMEOUT_SECONDS = 30
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

# -P keeps a checkout in the current directory from hiding the installed package.
PYTHON = [sys.executable, "-P"]

Reply = dict[str, Any]


class DemoFailed(Exception):
    """The demo did not see what it is meant to show."""


@contextmanager
def gunicorn(cache_name: str) -> Iterator[int]:
    """Runs the application and yields its port."""
    environment = {**os.environ, "DEMO_CACHE": cache_name, "GUNICORN_CMD_ARGS": ""}
    # gunicorn inherits a socket that already listens, so no one can take the port meanwhile,
    # and early requests simply wait for a worker.
    with socket.create_server((HOST, 0)) as listener:
        port, descriptor = listener.getsockname()[1], listener.fileno()
        server = subprocess.Popen(
            [*PYTHON, "-m", "gunicorn", f"--workers={WORKERS}", f"--bind=fd://{descriptor}"],
            cwd=APP_DIRECTORY,
            env=environment,
            pass_fds=[descriptor],
            start_new_session=True,
        )
    try:
        print(
            f"Started gunicorn (pid {server.pid}): {WORKERS} workers on {HOST}:{port} "
            f"with the cache {cache_name}"
        )
        yield port
    finally:
        ignore_stop_signals()
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(TIMEOUT_SECONDS)
        # A master that fails can leave workers behind, and they would create the cache again.
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def ask(port: int, connections: int) -> list[Reply]:
    """Sends one request on each of several connections.

    A worker stays with the connection it accepted, so opening them all first, and using the last
    one first, spreads the requests over the workers.
    """
    with ExitStack() as stack:
        clients = [
            stack.enter_context(closing(http.client.HTTPConnection(HOST, port, TIMEOUT_SECONDS)))
            for _ in range(connections)
        ]
        for client in clients:
            client.connect()
        replies = []
        for client in reversed(clients):
            client.request("GET", f"/primes/{LIMIT}")
            response = client.getresponse()
            if response.status != 200:
                raise DemoFailed(f"the application answered {response.status} {response.reason}")
            replies.append(json.load(response))
        return replies


def show_sharing(port: int) -> None:
    print(f"\nGET /primes/{LIMIT}")
    (first,) = ask(port, 1)
    author = first["computed_by"]
    print(f"  worker {author} computed {first['primes']}")

    seen = {author}
    for _ in range(MAX_ROUNDS):
        for reply in ask(port, WORKERS):
            worker = reply["served_by"]
            if not reply["cached"]:
                raise DemoFailed(f"worker {worker} did not find the value in the cache")
            if worker not in seen:
                seen.add(worker)
                print(
                    f"  worker {worker} served {reply['primes']} from the cache, "
                    f"as computed by worker {reply['computed_by']}"
                )
        if len(seen) >= WORKERS:
            return
    raise DemoFailed(f"only {len(seen)} of the {WORKERS} workers answered")


def show_other_processes(cache_name: str) -> None:
    code = f"from shmcache import Cache; print(Cache.attach('{cache_name}')['primes:{LIMIT}'])"
    print(f'\nA separate process needs only the name:\n$ python -c "{code}"')
    subprocess.run([*PYTHON, "-c", code], check=True, timeout=TIMEOUT_SECONDS)

    print(f"\n$ shmcache stats {cache_name}")
    command = [*PYTHON, "-m", "shmcache", "stats", cache_name]
    subprocess.run(command, check=True, timeout=TIMEOUT_SECONDS)


def ignore_stop_signals() -> None:
    """Lets the cleanup finish, however often Ctrl-C is pressed."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def stop(number: int, _frame: object) -> None:
    ignore_stop_signals()
    sys.exit(128 + number)


def main() -> None:
    for package in ("shmcache", "gunicorn"):
        if importlib.util.find_spec(package) is None:
            sys.exit(f'demo: {package} is not installed; run: pip install -e ".[demo]"')
    import shmcache

    sys.stdout.reconfigure(line_buffering=True)  # Keeps our lines in order with the children's.
    for number in STOP_SIGNALS:
        signal.signal(number, stop)

    cache_name = f"demo-{secrets.token_hex(4)}"
    try:
        with gunicorn(cache_name) as port:
            show_sharing(port)
            show_other_processes(cache_name)
    except (DemoFailed, OSError, http.client.HTTPException, subprocess.SubprocessError) as error:
        sys.exit(f"demo: failed: {error}")
    finally:
        shmcache.destroy(cache_name)
    print("\nStopped gunicorn and destroyed the cache.")


if __name__ == "__main__":
    main()
