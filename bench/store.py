"""A cache under test, whose calls are source text so that no adapter is timed with them."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from textwrap import indent
from typing import Any

import msgpack

from bench.workload import VALUE_BYTES, require


@dataclass(frozen=True)
class Setup:
    """What a measure needs of each cache."""

    memory_bytes: int
    # For a cache with fixed slots: the largest value.
    value_bytes: int = VALUE_BYTES
    ttl: int | None = None
    # Values are dicts, so a cache that holds only bytes needs msgpack.
    objects: bool = False


@dataclass
class Store:
    """`get` is an expression, `set` and `incr` are statements, over `cache`, `key` and `value`."""

    name: str
    cache: Any
    get: str = "cache.get(key)"
    set: str = "cache.set(key, value)"
    incr: str | None = None
    # Turns a key into what the calls take, before the timing starts.
    key: Callable[[str], Any] = str
    count: Callable[[], int] | None = None
    # A faster way than `set` to store many bytes values.
    bulk: Callable[[dict[Any, Any]], object] | None = None
    # For a `cache` that cannot cross a fork: it is closed before, and each child calls this.
    reopen: Callable[[], Any] | None = None
    # A call takes about a microsecond or less, so millions are affordable.
    fast: bool = False
    names: dict[str, Any] = field(default_factory=dict)

    def function(self, parameters: str, body: str) -> Callable[..., Any]:
        """Compile a function in which `cache` is a local variable."""
        scope = {"pack": msgpack.Packer().pack, "unpack": msgpack.unpackb, **self.names}
        exec(f"def run(cache, {parameters}):\n{indent(body, '    ')}", scope)
        return functools.partial(scope["run"], self.cache)

    def loop(self, statement: str) -> Callable[..., None]:
        """Compile `run(keys, value=None)`, which runs the statement for each key."""
        return self.function("keys, value=None", f"for key in keys:\n    {statement}")

    def read(self, keys: Iterable[Any]) -> list[Any]:
        return self.function("keys", f"return [{self.get} for key in keys]")(keys)

    def load(self, entries: Mapping[str, Any]) -> dict[Any, Any]:
        """Store entries. Return them under the keys that the calls take."""
        ready = {self.key(key): value for key, value in entries.items()}
        if self.bulk and all(type(value) is bytes for value in ready.values()):
            self.bulk(ready)
        else:
            self.function("entries", f"for key, value in entries:\n    {self.set}")(ready.items())
        return ready

    def verify(self, expected: Mapping[Any, Any]) -> None:
        """Read keys with the very call that is timed."""
        require(self.read(expected) == list(expected.values()), f"{self.name} gave a wrong value")
