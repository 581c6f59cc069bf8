"""The framework and pool examples, under real servers with two workers."""

import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from cli_support import child_environment, files_of
from processes import wait_until
from servers import EXAMPLES, serving, stopped

from shmcache import Cache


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


def test_a_scheduler_runs_in_one_worker_and_moves_on_when_that_is_killed(name, tmp_path):
    with serving("gunicorn", "scheduler:app", name, tmp_path) as get:
        (leader,) = wait_until(lambda: get("/")["ticks_by_worker"])
        with stopped(int(leader)):
            assert get("/")["served_by"] != int(leader)
        ticks = get("/")["ticks_by_worker"][leader]
        wait_until(lambda: get("/")["ticks_by_worker"][leader] > ticks + 2)
        assert list(get("/")["ticks_by_worker"]) == [leader]
        os.kill(int(leader), signal.SIGKILL)
        with Cache.attach(name) as cache:
            wait_until(lambda: len(cache) > 1 and min(cache.values()) > 2)
            assert len(cache) == 2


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


def test_data_loading_workers_hit_on_every_sample_that_noeviction_holds(name):
    pytest.importorskip("numpy")
    done = subprocess.run(
        [sys.executable, EXAMPLES / "data_loader.py"],
        env=child_environment(CACHE_NAME=name),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    epochs = re.findall(r"(\d+)% hits, sum (\d+)", done.stdout)
    held = int(re.search(r"noeviction holds (\d+)%", done.stdout)[1])
    hits = [int(percent) for percent, _ in epochs]
    # A first epoch decodes every sample, so its sum is the true one.
    assert len(epochs) == 8 and len({total for _, total in epochs}) == 1
    assert hits[:5] == [0, held, held, held, 0]
    assert 0 < max(hits[5:]) < 0.75 * held
    assert files_of(name) == []
