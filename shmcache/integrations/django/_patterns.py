"""Redis's glob patterns, which differ from fnmatch's: `\\` escapes, and `[^...]` negates."""

import re
from collections.abc import Callable

_SPECIAL = re.compile(r"[\\*?\[]")
_TOKEN = re.compile(rb"\[(?P<set>\^?(?:\\.|[^\]]-.|[^\]])*)\]?|\\(?P<escaped>.)|.", re.DOTALL)
_MEMBER = re.compile(rb"\\(.)|(.)-(.)|(.)", re.DOTALL)


def escape(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)


def fixed_start(pattern: str) -> str:
    """What every match starts with."""
    return _SPECIAL.split(pattern, maxsplit=1)[0]


def matcher(pattern: str) -> Callable[[str], bool]:
    """As in Redis, `?` and `[...]` stand for one byte."""
    runs = [b""]  # What lies between the stars.
    for token in _TOKEN.finditer(_to_bytes(pattern)):
        if token["set"] is not None:
            runs[-1] += _set(token["set"])
        elif token[0] == b"*":
            runs.append(b"")
        else:
            runs[-1] += b"." if token[0] == b"?" else re.escape(token["escaped"] or token[0])
    # The first place that fits a middle run is as good as any, so none is tried again.
    middle = b"".join(b"(?>.*?%b)" % run for run in runs[1:-1])
    last = b".*" + runs[-1] if len(runs) > 1 else b""
    compiled = re.compile(runs[0] + middle + last, re.DOTALL)
    return lambda key: compiled.fullmatch(_to_bytes(key)) is not None


def _set(members: bytes) -> bytes:
    listed: set[int] = set()
    for escaped, low, high, plain in _MEMBER.findall(members.removeprefix(b"^")):
        ends = escaped + low + high + plain
        listed.update(range(min(ends), max(ends) + 1))
    if members.startswith(b"^"):
        listed = set(range(256)) - listed
    return b"[%b]" % b"".join(b"\\x%02x" % byte for byte in sorted(listed)) if listed else b"(?!)"


def _to_bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
