"""Values to msgpack and back, keeping exact types at any depth; see docs/formats.md.

Neither direction recurses, so the caller's stack does not limit a value's depth. Calls share no
state, so threads, signal handlers and finalizers may overlap them.
"""

import struct
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import msgpack

from shmcache.codec import _extensions as extensions
from shmcache.codec._extensions import DECODERS, ENCODERS
from shmcache.errors import CorruptCache, EntryTooLarge, SerializerError
from shmcache.units import format_size

MAX_DEPTH = 256

_EXT8, _EXT16, _EXT32 = struct.Struct(">BBb"), struct.Struct(">BHb"), struct.Struct(">BIb")
_MARKED = {extensions.TUPLE: tuple, extensions.SET: set, extensions.FROZENSET: frozenset}
_MARKERS: dict[type, bytes] = {kind: _EXT8.pack(0xC7, 0, code) for code, kind in _MARKED.items()}
_CONTAINERS = frozenset({list, dict, *_MARKERS})
_FIXED_SIZE = frozenset({int, float, bool, type(None)})
_SUPPORTED = frozenset({str, bytes, *_FIXED_SIZE, *_CONTAINERS, *ENCODERS})

# From this many members, it pays to see whether msgpack can take them all in one call.
_BULK_MEMBERS = 16
# From this size, a container that is met again is copied instead of walked.
_REMEMBER_BYTES = 256
# From this size, data is checked for completeness before anything is built from it.
_PRECHECK_BYTES = 4096


def _too_large(needed: int, limit: int) -> EntryTooLarge:
    return EntryTooLarge(
        f"the value needs at least {format_size(needed)} ({needed:,} bytes), the limit is "
        f"{format_size(limit)} ({limit:,} bytes); create the cache with fewer segments, or "
        "segments=1 and a larger size"
    )


def _pack_other(item: Any, packer: msgpack.Packer, limit: int) -> bytes:
    """Encodes what is neither a container nor native to msgpack."""
    kind = type(item)
    if kind is memoryview:
        if item.nbytes > limit:
            raise _too_large(item.nbytes, limit)
        return packer.pack(item.tobytes())
    if kind not in ENCODERS:
        base = next((b for b in kind.__mro__ if b in _SUPPORTED), None)
        hint = f", a subclass of {base.__name__} that would not come back as itself" if base else ""
        raise extensions.unsupported(f"a value of type {extensions.type_name(kind)}{hint}")
    if kind is int or kind is bytearray:
        needed = item.bit_length() // 8 if kind is int else len(item)
        if needed > limit:
            raise _too_large(needed, limit)
    code, encode = ENCODERS[kind]
    data = encode(item)
    if len(data) < 1 << 8:
        return _EXT8.pack(0xC7, len(data), code) + data
    if len(data) < 1 << 16:
        return _EXT16.pack(0xC8, len(data), code) + data
    return _EXT32.pack(0xC9, len(data), code) + data


def _pack_bulk(members: Sequence[Any], packer: msgpack.Packer, limit: int) -> bytes | None:
    """Encodes members that are all numbers, or all strings, without an array's header."""
    kinds = set(map(type, members))
    if kinds == {str} or kinds == {bytes}:
        if (needed := sum(map(len, members))) > limit:
            raise _too_large(needed, limit)
    elif not kinds <= _FIXED_SIZE:
        return None
    try:
        return packer.pack(members)[len(packer.pack_array_header(len(members))) :]
    except OverflowError:  # An int of more than 64 bits.
        return None


def pack(value: object, limit: int) -> bytes:
    """Returns the value's encoding, of at most `limit` bytes.

    Raises TypeError for what would not come back the same, ValueError for a cycle or more than
    MAX_DEPTH nested containers, and EntryTooLarge as soon as the encoding passes the limit.
    """
    # The packer never sees a container whose members are unchecked: even with strict_types it
    # takes a bytearray for bytes, and lets its own ExtType and Timestamp through.
    packer = msgpack.Packer(unicode_errors="surrogatepass")
    encode = packer.pack
    out = bytearray()
    # The open containers, outermost first. id: (it, its start in out, what follows it)
    path: dict[int, tuple[object, int, Iterator[Any]]] = {}
    # Lets `x = [x, x]`, repeated, reach the limit in few steps. id: (it, start, end, its depth)
    written: dict[int, tuple[object, int, int, int]] = {}
    items: Iterator[Any] = iter((value,))
    members: Sequence[Any]
    while True:
        for item in items:
            kind = type(item)
            if kind is str or kind is bytes:
                if len(item) > limit:
                    raise _too_large(len(out) + len(item), limit)
                out += encode(item)
            elif kind in _FIXED_SIZE and (kind is not int or -(2**63) <= item < 2**64):
                out += encode(item)
            elif kind not in _CONTAINERS:
                out += _pack_other(item, packer, limit)
            elif written and (seen := written.get(id(item))) and len(path) <= seen[3]:
                if (needed := len(out) + seen[2] - seen[1]) > limit:
                    raise _too_large(needed, limit)
                out += out[seen[1] : seen[2]]
            else:
                start, identity = len(out), id(item)
                if identity in path:
                    raise ValueError(
                        f"cannot store a {kind.__name__} that contains itself; break the cycle, "
                        'or use serializer="pickle"'
                    )
                if len(path) == MAX_DEPTH:
                    raise ValueError(
                        f"cannot store a value nested more than {MAX_DEPTH} deep; flatten it"
                    )
                if start + len(item) > limit:
                    raise _too_large(start + len(item), limit)
                # Walk a copy, so that the header's count holds if another thread changes `item`.
                if kind is dict:
                    members = tuple(chain.from_iterable(item.copy().items()))
                    out += packer.pack_map_header(len(members) // 2)
                elif kind is list:
                    members = item.copy()
                    out += packer.pack_array_header(len(members))
                else:
                    members = tuple(item.copy()) if kind is set else tuple(item)
                    out += packer.pack_array_header(len(members) + 1)
                    out += _MARKERS[kind]
                if len(members) >= _BULK_MEMBERS and (bulk := _pack_bulk(members, packer, limit)):
                    out += bulk
                    members = ()
                path[identity] = item, start, items
                items = iter(members)
                break
            if len(out) > limit:
                raise _too_large(len(out), limit)
        else:
            if len(out) > limit:
                raise _too_large(len(out), limit)
            if not path:
                return bytes(out)
            identity, (item, start, items) = path.popitem()
            if len(out) - start >= _REMEMBER_BYTES:
                written[identity] = item, start, len(out), len(path)


class _Hooks:
    """Rebuilds extension types during one `unpack`. A marker decodes to the type it stands for."""

    open_markers = 0

    def extension(self, code: int, data: bytes) -> object:
        if code in DECODERS:
            return DECODERS[code](data)
        if code not in _MARKED:
            raise SerializerError(
                f"the value uses msgpack extension type {code}, which this release does not know; "
                "upgrade shmcache, or delete the key"
            )
        if data:
            raise ValueError("a marker has a payload")
        self.open_markers += 1
        return _MARKED[code]

    def array(self, items: list[Any]) -> object:
        if self.open_markers and items and type(items[0]) is type:
            self.open_markers -= 1
            return items.pop(0)(items)
        return items


def _check_complete(data: bytes) -> None:
    """msgpack allocates each array at the length it claims, and nested claims multiply."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(data))
    unpacker.feed(data)
    unpacker.skip()


def _depth(data: bytes) -> int:
    """How deep the containers nest, found without hashing or comparing their members."""

    def deeper(members: Any) -> list[int]:
        return [1 + max((m[0] for m in members if type(m) is list), default=0)]

    root = msgpack.unpackb(
        data,
        raw=True,
        strict_map_key=False,
        ext_hook=lambda code, payload: None,
        list_hook=deeper,
        object_pairs_hook=lambda pairs: deeper(chain.from_iterable(pairs)),
    )
    return deeper([root])[0] - 1


def _damaged(cause: object) -> CorruptCache:
    return CorruptCache(f"the stored value is damaged ({cause}); delete the key or clear the cache")


def unpack(data: bytes) -> Any:
    """Returns the value that `pack` encoded.

    Raises CorruptCache for bytes that are no value, and SerializerError for a value that needs a
    newer release or a time zone that is not installed.
    """
    hooks = _Hooks()
    try:
        if len(data) >= _PRECHECK_BYTES:
            _check_complete(data)
        try:
            value = msgpack.unpackb(
                data,
                strict_map_key=False,
                unicode_errors="surrogatepass",
                timestamp=3,  # msgpack's own type -1 bypasses the hook; make it a datetime.
                ext_hook=hooks.extension,
                list_hook=hooks.array,
            )
        except RecursionError:
            # Comparing keys recurses. Unless `pack` could not have written them, the data is
            # sound, and it is the caller's stack that has run out.
            if _depth(data) <= MAX_DEPTH:
                raise
            raise ValueError("nested too deep") from None
    except (ValueError, TypeError, ArithmeticError, struct.error, msgpack.UnpackException) as error:
        raise _damaged(str(error)[:100] or type(error).__name__) from error
    if hooks.open_markers:
        raise _damaged("a marker is out of place")
    return value
