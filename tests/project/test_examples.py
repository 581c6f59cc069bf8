"""The framework and pool examples, under real servers with two workers."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial

import pytest
from cli_support import child_environment, files_of
from places import ROOT
from processes import PATIENCE_SECONDS

from shmcache import Cache

EXAMPLES = ROOT / "examples"


def fetch(port, path, cookies=None):
    """The JSON at `path`. `cookies` is a dict that stands for a browser's."""
    headers = {"Cookie": "; ".join(map("=".join, cookies.items()))} if cookies else {}
    with closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE_SECONDS)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        body = response.read()
    assert response.status == 200, body
    if cookies is not None and (cookie := response.getheader("Set-Cookie")):
        cookies.update([cookie.partition(";")[0].split("=", 1)])
    return json.loads(body)


@contextmanager
def serving(server, application, name, tmp_path):
    """Yields `fetch` for a server that inherits its socket, so that requests wait for it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, fd = listener.getsockname()[1], listener.fileno()
        if server == "gunicorn":
            (tmp_path / "gunicorn.conf.py").write_text("control_socket_disable = True\n")
            options = ["--pythonpath", EXAMPLES, "--bind", f"fd://{fd}"]
        else:
            options = ["--app-dir", EXAMPLES, "--fd", str(fd)]
        process = subprocess.Popen(
            [sys.executable, "-m", server, *options, "--workers", "2", application],
            cwd=tmp_path,
            env=child_environment(CACHE_NAME=name, HOME=str(tmp_path)),
            pass_fds=[fd],
            start_new_session=True,
        )
    try:
        yield partial(fetch, port)
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def stopped(worker):
    """Leaves the requests to the other worker."""
    os.kill(worker, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(worker, signal.SIGCONT)


def test_django_workers_share_pages_sessions_and_counters(name, tmp_path):
    with serving("gunicorn", "django_site", name, tmp_path) as get:
        page = get("/report/")
        with stopped(page["computed_by"]):
            assert get("/report/") == page

        cookies = {}
        first = get("/visits/", cookies)
        with stopped(first["served_by"]):
            second, stranger = get("/visits/", cookies), get("/visits/")
    assert second["served_by"] != first["served_by"]
    counts = [(visit["yours"], visit["all"]) for visit in (first, second, stranger)]
    assert counts == [(1, 1), (2, 2), (1, 3)]


@pytest.mark.slow
def test_flask_workers_share_a_cached_view(name, tmp_path):
    with serving("gunicorn", "flask_app:app", name, tmp_path) as get:
        page = get("/report/")
        with stopped(page["computed_by"]):
            assert get("/report/") == page
    assert Cache.attach(name).stats().sets == 1


@pytest.mark.slow
def test_uvicorn_workers_compute_a_fastapi_result_once(name, tmp_path):
    with serving("uvicorn", "fastapi_app:app", name, tmp_path) as get:
        with ThreadPoolExecutor(8) as clients:
            pages = list(clients.map(get, ["/report/sales"] * 8))
        assert pages == [pages[0]] * 8
        with stopped(pages[0]["computed_by"]):
            assert get("/report/sales") == pages[0]
            other = get("/report/costs")
    assert other["topic"] == "costs"
    assert other["computed_by"] != pages[0]["computed_by"]


def test_a_spawned_pool_computes_each_result_once(name):
    done = subprocess.run(
        [sys.executable, EXAMPLES / "process_pool.py"],
        env=child_environment(CACHE_NAME=name),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    sums = [f"{n}: {(n - 1) * n * (2 * n - 1) // 6}" for n in (100_000, 200_000, 300_000)]
    assert done.stdout.splitlines() == [*sums, "60 tasks, 3 computed"]
    assert files_of(name) == []
