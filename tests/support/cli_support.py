"""Ways to run the command line, and other programs that import shmcache, in tests."""

import contextlib
import io
import os
import pty
import signal
import subprocess
import sys
import tty
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from cache_files import DIRECTORY
from places import SUPPORT

import shmcache
from shmcache.cli import _listing, main

COMMAND = [sys.executable, "-m", "shmcache"]


def child_environment(**extra):
    """Lets a child import the shmcache under test from any directory."""
    home = str(Path(shmcache.__file__).parent.parent)
    path = os.pathsep.join(filter(None, [home, str(SUPPORT), os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PYTHONPATH": path, **extra}


def files_of(name):
    """Whatever a cache has in its directory."""
    return sorted(DIRECTORY.glob(f"*{name}*"))


@dataclass
class Result:
    status: int
    data: bytes
    err: str

    @property
    def out(self):
        return self.data.decode()


def run(*args, stdin=b""):
    """Runs a command in this process, which is far quicker than starting another."""
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with (
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        status = main([str(arg) for arg in args])
    return Result(status, out.buffer.getvalue(), err.getvalue())


def succeeds(*args, stdin=b""):
    """The stdout of a command that must succeed, with nothing on stderr."""
    result = run(*args, stdin=stdin)
    assert (result.status, result.err) == (0, "")
    return result.out


def list_only(names, *args):
    """The output of `list`, kept away from the caches of other tests and programs."""

    def ours():
        return [name for name in shmcache.list_caches() if name in names]

    with mock.patch.object(_listing, "list_caches", ours):
        return succeeds("list", *args)


def fails(*args, stdin=b""):
    """The one line that a failing command must print on stderr."""
    result = run(*args, stdin=stdin)
    assert result.status == 1, result
    assert result.err.startswith("shmcache: ")
    assert result.err.count("\n") == 1
    return result.err


def is_refused(*args, stdin=b""):
    """The last line on stderr of a command that is wrongly used."""
    result = run(*args, stdin=stdin)
    assert (result.status, result.data) == (2, b""), result
    return result.err.splitlines()[-1]


def start(*args, **options):
    """Starts a command as a process, with pipes unless told otherwise."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    options = {**pipes, "env": child_environment(TERM="xterm"), **options}
    return subprocess.Popen([*COMMAND, *map(str, args)], preexec_fn=_heed_sigint, **options)


def _heed_sigint():
    """A test run that a script started in the background passes on an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextlib.contextmanager
def on_terminal(*args, **options):
    """Yields a command's process, and the terminal that it writes to."""
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    with (
        open(ours, "rb", buffering=0) as screen,
        start(*args, stdout=theirs, stderr=theirs, **options) as process,
    ):
        os.close(theirs)
        try:
            yield process, screen
        finally:
            process.kill()


def terminal_output(*args, **options):
    """All that a command sends to a terminal."""
    shown = b""
    with on_terminal(*args, **options) as (_, screen), contextlib.suppress(OSError):
        while chunk := screen.read(65536):  # Linux ends this with EIO.
            shown += chunk
    return shown.decode()
