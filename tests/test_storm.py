"""A short run of bench/storm.py, and proof that it sees the faults that it counts."""

import json
import subprocess
import sys

import builds
import pytest


@pytest.fixture
def storm(monkeypatch):
    monkeypatch.syspath_prepend(builds.ROOT)
    from bench import storm

    return storm


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
def test_random_kills_cost_the_other_workers_nothing(policy):
    arguments = ["--kills=150", "--seed=7", f"--policy={policy}", "--json"]
    done = subprocess.run(
        [sys.executable, "-m", "bench.storm", *arguments],
        cwd=builds.ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads(done.stdout)
    assert not any(report["faults"].values())
    assert report["recoveries"] > 0
    assert report["refusals" if policy == "noeviction" else "evictions"] > 0


@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("torn_values", lambda cache, storm: cache.set(1, cache[1][:-1] + b"!")),
        ("torn_values", lambda cache, storm: cache.copy(2, 1)),
        ("stale_values", lambda cache, storm: cache.set(1, storm.seal(1, 0, 50))),
        ("lost_protected", lambda cache, storm: cache.delete(1)),
    ],
)
def test_the_storm_reports_a_spoiled_entry(new_cache, storm, fault, spoil):
    cache = new_cache(storm.SIZE, policy="noeviction")
    run = storm.Storm(cache, workers=1, seed=1)
    spoil(cache, storm)
    assert [name for name, count in run.run(kills=1).faults.items() if count] == [fault]
