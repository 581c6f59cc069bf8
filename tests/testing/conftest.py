"""Isolation cannot be undone, so these tests isolate only children."""

import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import pytest
from cli_support import child_environment


@pytest.fixture(autouse=True)
def roots(tmp_path, monkeypatch):
    """The temporary directory of the children. Each test must leave no root in it."""
    # Not under tmp_path, which is too long for the socket of a forkserver. That is asked for only
    # so that pytest chooses its own directory first.
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        monkeypatch.setenv("TMPDIR", directory)
        monkeypatch.setattr(tempfile, "tempdir", None)
        yield Path(directory).resolve()
        assert list(Path(directory).glob("shmcache-isolated-*")) == []


@pytest.fixture
def real(cache):
    """A cache that is in service. The test must not read, write or empty it."""
    cache.set("key", "real")
    before = cache.stats()
    yield cache
    after = cache.stats()
    assert (after.hits, after.misses, after.sets) == (before.hits, before.misses, before.sets)
    assert dict(cache.items()) == {"key": "real"}


@pytest.fixture
def run_project(tmp_path, real):
    """Writes files in which NAME is the real cache's, and runs Python among them."""

    def run(files, *arguments, **environment):
        for path, text in files.items():
            (tmp_path / path).write_text(textwrap.dedent(text).replace("NAME", repr(real.name)))
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=child_environment(**environment),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run
