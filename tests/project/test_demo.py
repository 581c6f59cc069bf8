"""examples/demo.py, under real gunicorn."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from cli_support import child_environment, files_of
from places import ROOT
from processes import wait_until

DEMO = ROOT / "examples" / "demo.py"


def running_in_group(group):
    """The processes of a group, but for zombies, which a container's init may never reap."""
    if sys.platform != "linux":
        listing = subprocess.check_output(["ps", "-axo", "pid=,pgid=,state="], text=True)
        rows = map(str.split, listing.splitlines())
        return [pid for pid, pgid, state in rows if int(pgid) == group and state[0] != "Z"]
    running = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, its_group, *_ = path.read_bytes().rpartition(b")")[2].split()
            if int(its_group) == group and state != b"Z":
                running.append(path.parent.name)
    return running


@contextmanager
def demo(tmp_path, **environment):
    """Yields the demo once it has started gunicorn, and checks that it leaves nothing behind."""
    with subprocess.Popen(
        [sys.executable, DEMO],
        cwd=tmp_path,
        env=child_environment(HOME=str(tmp_path), **environment),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            line = process.stdout.readline()
            started = re.search(r"pid (\d+).* on 127\.0\.0\.1:\d+ with the cache (\S+)", line)
            assert started, line + process.stdout.read()
            assert running_in_group(int(started[1]))
            yield process
        finally:
            process.terminate()
    wait_until(lambda: not running_in_group(int(started[1])), seconds=5)
    assert files_of(started[2]) == []
    assert not (tmp_path / ".gunicorn").exists()


def test_one_worker_computes_and_the_others_serve(tmp_path):
    with demo(tmp_path) as process:
        out = process.stdout.read()
        assert process.wait() == 0, out
    (author,) = re.findall(r"worker (\d+) computed 348513", out)
    others = re.findall(rf"worker (\d+) served 348513 from the cache, as .* worker {author}", out)
    assert len({author, *others}) == 4
    assert f"{{'primes': 348513, 'computed_by': {author}}}" in out
    assert "4 processes" in out
    assert re.search(r"^misses +1$", out, re.MULTILINE)
    assert "warning" not in out.lower()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_it_cleans_up_when_interrupted(tmp_path, number):
    with demo(tmp_path) as process:
        assert any("computed" in line for line in process.stdout)
        process.send_signal(number)
        out = process.stdout.read()
        assert process.wait() == 128 + number, out
    assert "Traceback" not in out


def test_it_cleans_up_when_the_workers_cannot_start(tmp_path):
    # In gunicorn, the cache comes to exist, and then the application cannot be imported.
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if 'DEMO_CACHE' in os.environ:\n"
        "    import shmcache\n"
        "    shmcache.Cache(os.environ['DEMO_CACHE'], '8MB').close()\n"
        "    sys.modules['app'] = None\n"
    )
    path = os.pathsep.join([str(tmp_path), child_environment()["PYTHONPATH"]])
    with demo(tmp_path, PYTHONPATH=path) as process:
        out = process.stdout.read()
        assert process.wait() == 1, out
    assert out.splitlines()[-1].startswith("demo: failed: ")
