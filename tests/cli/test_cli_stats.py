"""stats, in each of its forms."""

import json
import re
import signal
from dataclasses import asdict

import pytest
from cli_support import files_of, list_only, on_terminal, run, start, succeeds


def readable_fields(name):
    rows = (re.split(r" {2,}", line) for line in succeeds("stats", name).splitlines())
    return {row[0]: row[1] for row in rows if len(row) > 1}


def test_json_has_exactly_the_fields_of_stats(cache):
    cache["key"] = 1
    cache.get("key")
    assert json.loads(succeeds("stats", cache.name, "--json")) == asdict(cache.stats())


def test_the_readable_view_shows_the_counters(cache):
    assert readable_fields(cache.name)["hit rate"] == "-"
    cache["key"] = 1
    for _ in range(1000):
        cache.get_many(["key"])
        cache.get("key")
        cache.get("key")
        cache.get("absent")
    fields = readable_fields(cache.name)
    assert (fields["hits"], fields["misses"], fields["hit rate"]) == ("3,000", "1,000", "75.0%")
    assert fields["running out"].startswith("neither")


@pytest.mark.parametrize(("value_bytes", "short"), [(0, "slots"), (100, "ring"), (1000, "ring")])
def test_the_readable_view_says_what_runs_out(new_cache, value_bytes, short):
    cache = new_cache()
    for number in range(30_000):
        cache[number.to_bytes(4) * (4 if value_bytes else 1)] = bytes(value_bytes)
    assert cache.stats().evictions > 0
    assert readable_fields(cache.name)["running out"].split(";")[0] == short


def test_segments_add_up_to_the_whole(new_cache):
    cache = new_cache(segments=4)
    cache.update(dict.fromkeys(range(100), 0))
    segments = json.loads(succeeds("stats", cache.name, "--json", "--segments"))["segments"]
    assert segments == [asdict(segment) for segment in cache.segment_stats()]
    rows = [line.split() for line in succeeds("stats", cache.name, "--segments").splitlines()[-4:]]
    assert [row[0] for row in rows] == ["0", "1", "2", "3"]
    assert sum(int(row[1]) for row in rows) == 100


def test_looking_changes_no_counter(new_cache, tmp_path):
    cache = new_cache(track_key_hits=True)
    cache["key"] = 1
    before = cache.stats()
    list_only([cache.name])
    for command, *args in [
        ("stats", "--segments"),
        ("keys", "--long"),
        ("get", "key"),
        ("get", "key", "--info"),
        ("check",),
        ("save", tmp_path / "snapshot"),
    ]:
        succeeds(command, cache.name, *args)
    assert run("get", cache.name, "absent").status == 1
    assert (cache.stats(), cache.key_hits("key")) == (before, 0)


def test_watch_follows_writes_and_resizes_until_ctrl_c(cache):
    with start("stats", cache.name, "--json", "--watch", "20ms") as process:
        try:
            samples = map(json.loads, process.stdout)
            first = next(samples)
            assert (first["entries"], first["processes"]) == (0, 1)
            cache["key"] = 1
            assert any(sample["entries"] == 1 for sample in samples)
            cache.resize("2MB")
            assert any(sample["size"] == 2 << 20 for sample in samples)
        finally:
            process.send_signal(signal.SIGINT)
        assert process.communicate()[1] == b""
    assert process.returncode == 0


def test_watch_fails_when_the_cache_is_destroyed(cache):
    name = cache.name
    with start("stats", name, "--watch", "0.02") as process:
        process.stdout.readline()
        cache.destroy()
        out, err = process.communicate()
    assert (process.returncode, err.count(b"\n")) == (1, 1)
    assert b"\x1b" not in out
    assert files_of(name) == []


def test_watch_redraws_a_terminal_and_shows_rates(cache):
    shown = b""
    with on_terminal("stats", cache.name, "--watch", "20ms") as (_, screen):
        while shown.count(b"\x1b[H") < 3:
            shown += screen.read(65536)
    _, first, second, *_ = shown.split(b"\x1b[H")
    assert b"/s" not in first
    assert re.search(rb"hits +0 +0/s", second)
