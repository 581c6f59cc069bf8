"""keys, get, set and delete."""

import datetime
import json
import os
import pickle
import time
from uuid import UUID

import pytest
from cli_support import fails, is_refused, run, succeeds

from shmcache import Cache


@pytest.mark.parametrize(
    ("key_type", "text", "key"),
    [
        ("str", "1", "1"),
        ("str", "", ""),
        ("str", "naïve", "naïve"),
        ("bytes", "1", b"1"),
        ("bytes", os.fsdecode(b"\xff\xfe"), b"\xff\xfe"),
        ("int", "1", 1),
        ("int", "-7", -7),
        ("literal", r"b'\x00id'", b"\x00id"),
        ("literal", r"'a\nb'", "a\nb"),
    ],
)
def test_every_type_of_key_can_be_set_read_and_deleted(cache, key_type, text, key):
    succeeds("set", cache.name, text, "value", "--key-type", key_type)
    assert dict(cache.items()) == {key: "value"}
    assert succeeds("get", cache.name, "-k", key_type, text) == "value\n"
    assert succeeds("delete", cache.name, "-k", key_type, text) == "deleted 1 entry\n"
    assert len(cache) == 0


@pytest.mark.parametrize(
    ("key_type", "text"),
    [("int", "one"), ("int", 2**70), ("literal", "one"), ("literal", "1.5"), ("literal", "True")],
)
def test_a_key_that_is_not_of_its_type_is_refused(cache, key_type, text):
    is_refused("set", cache.name, text, "value", "--key-type", key_type)
    assert len(cache) == 0


def test_a_miss_points_to_the_same_key_of_another_type(cache):
    cache[42] = "answer"
    assert "add --key-type int" in fails("get", cache.name, "42")
    assert "add --key-type int" in fails("delete", cache.name, "42")
    assert "--key-type" not in fails("get", cache.name, "43")


@pytest.mark.parametrize(
    ("args", "stdin", "value"),
    [
        (["12"], b"", "12"),
        (["--", "--json"], b"", "--json"),
        (["12", "--json"], b"", 12),
        (["--json", '{"a": [1.5, null]}'], b"", {"a": [1.5, None]}),
        (["-"], b"\x00\xff\n", b"\x00\xff\n"),
        (["-"], b"", b""),
        (["-", "--text"], "é\n".encode(), "é\n"),
        (["-", "--json"], b"[true]\n", [True]),
    ],
)
def test_set_stores_text_json_or_bytes(cache, args, stdin, value):
    assert succeeds("set", cache.name, "key", *args, stdin=stdin) == ""
    assert (cache["key"], type(cache["key"])) == (value, type(value))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_text_follows_its_byte_order_mark(cache, encoding):
    text = "é\ufeff\U0001f600\r\n"
    succeeds("set", cache.name, "key", "-", "--text", stdin=f"\ufeff{text}".encode(encoding))
    assert cache["key"] == text
    if encoding != "utf-8":
        unmarked = "hello".encode(encoding)
        assert "mark" in is_refused("set", cache.name, "key", "-", "--text", stdin=unmarked)


@pytest.mark.parametrize(
    "key", [UUID(int=7), (), ("a",), (UUID(int=7), (None, b"b", -1.5, -float("inf"))), (1, int)]
)
def test_a_packed_key_is_read_back_as_it_is_shown(cache, key):
    cache[key] = "value"
    literal = succeeds("keys", cache.name, "--literal").strip()
    assert succeeds("get", cache.name, literal, "-k", "literal") == "value\n"
    shown, key_type = (
        succeeds("keys", cache.name).strip(),
        "uuid" if type(key) is UUID else "literal",
    )
    assert f"--key-type {key_type}" in fails("get", cache.name, shown)
    assert succeeds("keys", cache.name, "--long").splitlines()[1].startswith(type(key).__name__)
    succeeds("delete", cache.name, shown, "-k", key_type)
    assert len(cache) == 0


def test_a_value_longer_than_one_read_of_stdin_is_stored_whole(new_cache):
    cache, value = new_cache("8MB", segments=1), os.urandom(1_500_000)
    succeeds("set", cache.name, "key", "-", stdin=value)
    assert run("get", cache.name, "key").data == value


def test_a_bad_value_leaves_the_old_one(cache):
    cache["key"] = "old"
    assert "not JSON" in is_refused("set", cache.name, "key", "{oops", "--json")
    assert "nested" in is_refused("set", cache.name, "key", "[" * 100_000, "--json")
    assert "UTF-8" in is_refused("set", cache.name, "key", "-", "--text", stdin=b"\xff")
    assert "limit" in fails("set", cache.name, "key", "-", stdin=bytes(cache.size))
    assert "limit" in fails("set", cache.name, "key", "x" * cache.size)
    assert cache["key"] == "old"


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("90s", 90), ("5m", 300), ("1h", 3600)])
def test_ttl_is_read_as_people_type_it(cache, text, seconds):
    succeeds("set", cache.name, "key", "value", "--ttl", text)
    assert seconds - 20 < cache.ttl("key") <= seconds + 0.1


def test_an_entry_never_expires_unless_asked_to(cache):
    succeeds("set", cache.name, "plain", "value")
    succeeds("set", cache.name, "told", "value", "--ttl", "never")
    assert cache.ttl("plain") is cache.ttl("told") is None


@pytest.mark.parametrize("text", ["0", "-5s", "soon", "1,500", "nan", "99999999w"])
def test_a_bad_ttl_is_refused(cache, text):
    assert repr(text) in is_refused("set", cache.name, "key", "value", f"--ttl={text}")
    assert len(cache) == 0


@pytest.mark.parametrize(
    ("value", "printed"),
    [
        ("two\nlines\x1b", b"two\nlines\x1b\n"),
        ("\ud800", b"\\ud800\n"),
        (b"\x00\xff", b"\x00\xff"),
        (None, b"None\n"),
        ({"a": (1, 2.5)}, b"{'a': (1, 2.5)}\n"),
        pytest.param(10**5000, b"1" + b"0" * 5000 + b"\n", id="huge int"),
    ],
)
def test_get_writes_the_value_to_a_pipe(cache, value, printed):
    cache["key"] = value
    result = run("get", cache.name, "key")
    assert (result.status, result.data, result.err) == (0, printed, "")


def test_get_prints_json_or_says_why_not(cache):
    value = {"name": "Adá\x7f\x9b\n", "tags": [1, None]}
    cache.update({"good": value, "date": datetime.date(2020, 1, 2), "nan": float("nan")})
    assert json.loads(succeeds("get", cache.name, "good", "--json")) == value
    assert "date" in fails("get", cache.name, "date", "--json")
    assert "leave out --json" in fails("get", cache.name, "nan", "--json")


def test_info_shows_type_size_and_deadline(cache):
    cache.set("key", b"12345", ttl=7200)
    lines = succeeds("get", cache.name, "key", "--info").splitlines()
    info = dict(line.split(maxsplit=1) for line in lines)
    assert (info["type"], info["size"]) == ("bytes", "5 B")
    assert info["expires"].endswith("(in 2h)")
    created = datetime.datetime.fromisoformat(info["created"].replace(" UTC", "Z"))
    assert abs(created.timestamp() - time.time()) < 60


class MakesDirectoryWhenUnpickled:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_ever_unpickled(new_cache, tmp_path):
    cache, mark = new_cache(serializer="pickle"), tmp_path / "unpickled"
    cache["key"] = MakesDirectoryWhenUnpickled(mark)
    assert "pickled" in fails("get", cache.name, "key")
    assert "pickled" in succeeds("get", cache.name, "key", "--info")
    assert "key" in succeeds("keys", cache.name, "--long")
    succeeds("save", cache.name, tmp_path / "snapshot")
    succeeds("load", cache.name, tmp_path / "snapshot")
    raw = run("get", cache.name, "key", "--raw").data
    assert not mark.exists()
    pickle.loads(raw)
    assert mark.exists()


def test_a_custom_serializers_value_is_available_raw(name):
    class Json:
        loads = staticmethod(json.loads)

        def dumps(self, value):
            return json.dumps(value).encode()

    with Cache(name, "1MB", serializer=Json()) as cache:
        cache["key"] = [1]
    assert "custom serializer" in fails("get", name, "key")
    assert succeeds("get", name, "key", "--raw") == "[1]"


def test_keys_prints_one_line_for_each_key(cache):
    cache.update({"a": 0, b"a": 0, 7: 0, "two\nlines": 0})
    assert sorted(succeeds("keys", cache.name).splitlines()) == ["7", "a", "b'a'", r"two\nlines"]


def test_keys_filters_and_stops(cache):
    cache.update({"user:1": 0, "user:2": 0, "page:1": 0, b"user:3": 0, 5: 0})
    assert sorted(succeeds("keys", cache.name, "--prefix", "user:").split()) == ["user:1", "user:2"]
    assert succeeds("keys", cache.name, "--prefix", "user:", "-k", "bytes") == "b'user:3'\n"
    assert len(succeeds("keys", cache.name, "--limit", 2).split()) == 2
    assert "no prefix" in is_refused("keys", cache.name, "--prefix", "5", "-k", "int")
    assert "above zero" in is_refused("keys", cache.name, "--limit", 0)


def test_literal_keys_are_read_back_exactly(cache):
    cache.update(dict.fromkeys(["1", b"1", 1, "a\\n", "a\n", "\0'\"", b"\xff", "\ud800"], 0))
    literals = succeeds("keys", cache.name, "--literal").splitlines()
    assert succeeds("delete", cache.name, "-k", "literal", *literals) == "deleted 8 entries\n"
    assert len(cache) == 0


def test_null_separated_keys_are_unescaped_and_never_split(cache):
    cache["two\nlines"] = 0
    assert succeeds("keys", cache.name, "-0") == "two\nlines\0"
    cache["one\0two"] = 0
    assert "--literal" in fails("keys", cache.name, "-0")


def test_long_keys_show_type_size_and_time_left(cache):
    cache.set(7, b"123", ttl=7200)
    cache.set("name", "x")
    heading, *rows = (line.split() for line in succeeds("keys", cache.name, "-l").splitlines())
    assert heading == ["TYPE", "SIZE", "TTL", "KEY"]
    assert sorted(rows) == [["int", "3", "B", "2h", "7"], ["str", "1", "B", "never", "name"]]


def test_delete_removes_what_is_there_and_fails_for_the_rest(cache):
    cache.update(dict.fromkeys("abcd", 0))
    assert "deleted 2 of 3 keys: no key 'x'" in fails("delete", cache.name, "a", "x", "b")
    assert succeeds("delete", cache.name, "c", "x", "--missing-ok") == "deleted 1 entry\n"
    assert list(cache) == ["d"]


def test_delete_by_prefix_refuses_an_empty_one(cache):
    cache.update({"user:1": 0, "user:2": 0, "page:1": 0})
    assert "clear" in is_refused("delete", cache.name, "--prefix", "page:", "")
    assert succeeds("delete", cache.name, "--prefix", "user:") == "deleted 2 entries\n"
    assert list(cache) == ["page:1"]


def test_two_dashes_can_be_a_key_and_a_value(cache):
    succeeds("set", cache.name, "--", "key", "--")
    succeeds("set", cache.name, "--", "--", "value")
    assert dict(cache.items()) == {"key": "--", "--": "value"}
    succeeds("delete", cache.name, "--", "--", "key")
    assert len(cache) == 0
