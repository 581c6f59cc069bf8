"""What holds for every command: help, exit status, terminals, pipes and signals."""

import os
import re
import signal
import subprocess

import pytest
from cli_support import (
    child_environment,
    fails,
    files_of,
    is_refused,
    start,
    succeeds,
    terminal_output,
)
from places import ROOT

import shmcache

HOSTILE = "é\x1b]0;title\x07\x9b2J\r\u202e"
ESCAPED = r"é\x1b]0;title\x07\x9b2J\r\u202e"


def commands():
    section = succeeds("--help").split("commands:")[1].split("examples:")[0]
    return re.findall(r"^    (\w+)", section, re.MULTILINE)


def test_version():
    assert succeeds("--version") == f"shmcache {shmcache.__version__}\n"


def test_the_manual_covers_every_command_and_option():
    manual = (ROOT / "docs" / "cli.md").read_text()
    assert {"list", "stats", "get", "resize", "destroy"} <= set(commands())
    for command in commands():
        assert f"`{command}" in manual
        for option in re.findall(r"--[a-z][a-z-]+", succeeds(command, "--help")):
            assert option in manual, f"{command} {option}"


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ([], "COMMAND"),
        (["frobnicate"], "frobnicate"),
        (["get", "name"], "KEY"),
        (["stats", "name", "--js"], "--js"),
        (["stats", "name", "--watch", "0"], "above zero"),
        (["stats", "not/a/name"], "not/a/name"),
        (["list", HOSTILE], ESCAPED),
    ],
)
def test_wrong_usage_exits_with_2(args, cause):
    assert cause in is_refused(*args)


@pytest.mark.parametrize(
    "line",
    [
        *("stats", "keys", "get k", "set k v", "delete k", "clear", "purge", "check"),
        *("resize 1MB", "save file", "load file", "destroy"),
    ],
)
def test_only_create_creates(name, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, *args = line.split()
    assert name in fails(command, name, *args)
    assert files_of(name) == []
    assert list(tmp_path.iterdir()) == []


def test_the_cache_outlives_the_commands_with_no_warning(name):
    for args in (["create", name, "--size", "1MB"], ["set", name, "k", "v"], ["get", name, "k"]):
        with start(*args) as process:
            out, err = process.communicate()
        assert (process.returncode, err) == (0, b"")
    assert out == b"v\n"


def test_a_terminal_gets_no_control_characters(cache):
    cache[HOSTILE] = HOSTILE
    assert terminal_output("keys", cache.name) == ESCAPED + "\n"
    assert terminal_output("keys", cache.name, "--null") == ESCAPED + "\n"
    assert terminal_output("get", cache.name, HOSTILE) == ESCAPED + "\n"
    assert terminal_output("get", cache.name, HOSTILE, "--raw") == f"{HOSTILE.encode()!r}\n"


def test_messages_have_no_control_characters(cache):
    assert ESCAPED in fails("get", cache.name, HOSTILE)
    assert ESCAPED in fails("load", cache.name, HOSTILE)


def test_text_that_the_locale_lacks_is_escaped(cache):
    cache["é"] = 1
    with start("keys", cache.name, env=child_environment(PYTHONIOENCODING="ascii")) as process:
        assert process.communicate() == (b"\\xe9\n", b"")


@pytest.mark.parametrize("command", ["purge", "check", "resize", "save", "load"])
def test_progress_is_drawn_on_a_terminal_and_erased(cache, tmp_path, command):
    cache.set_many(dict.fromkeys(range(100), 0), ttl=600)
    path = tmp_path / "snapshot"
    cache.save(path)
    args = {"resize": ["2MB"], "save": [path], "load": [path]}.get(command, [])
    bars, _, summary = terminal_output(command, cache.name, *args).rpartition("\r\x1b[K")
    assert re.search(r"ing +\d+% \[[#.]+\]", bars)
    assert summary.count("\n") == 1
    assert "%" not in summary


def test_a_dumb_terminal_gets_no_progress(cache):
    shown = terminal_output("check", cache.name, env=child_environment(TERM="dumb"))
    assert shown == f"{cache.name} is healthy\n"


@pytest.mark.parametrize("line", ["keys", "get big", "stats", "stats --watch 20ms", "keys --help"])
def test_a_closed_pipe_ends_it_quietly(cache, line):
    cache.update({f"a long key, number {number}": 0 for number in range(1000)})
    cache["big"] = bytes(20_000)
    command, *args = line.split()
    reader, writer = os.pipe()
    os.close(reader)
    with start(command, cache.name, *args, stdout=writer) as process:
        os.close(writer)
        assert process.communicate()[1] == b""
    assert process.returncode == 0


def test_output_that_cannot_be_written_is_a_failure(cache):
    with open("/dev/full", "wb") as full, start("stats", cache.name, stdout=full) as process:
        assert process.communicate()[1] == b"shmcache: No space left on device\n"
    assert process.returncode == 1


def test_endless_input_is_refused(cache):
    with open("/dev/zero", "rb") as zero, start("set", cache.name, "k", "-", stdin=zero) as process:
        assert b"too long" in process.communicate()[1]
    assert process.returncode == 1


def test_ctrl_c_ends_it_by_the_signal_and_stores_nothing(new_cache):
    cache = new_cache(segments=1)
    with start("set", cache.name, "key", "-", stdin=subprocess.PIPE) as process:
        process.stdin.write(bytes(200_000))  # More than a pipe holds: it is reading by now.
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert process.communicate() == (b"", b"")
    assert process.returncode == -signal.SIGINT
    assert len(cache) == 0
