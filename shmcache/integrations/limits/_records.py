"""What each strategy stores for a client. One entry holds it, so one store changes it.

fixed:KEY              an int, which expires with the window
sliding:KEY            | SLIDING |
moving:KEY             | LOG | the newest 1 to PAGE_RECORDS of RECORD |
page:BORN:NUMBER:KEY   | PAGE_RECORDS of RECORD |     older ones, which never change
"""

import hashlib
import re
import struct

FIXED_PREFIX, SLIDING_PREFIX, MOVING_PREFIX, PAGE_PREFIX = "fixed:", "sliding:", "moving:", "page:"

# The number of the window since 1970, the hits in the one before it, and its own.
SLIDING = struct.Struct("<qqq")
# When the log began, in microseconds; how many records it has had; and how many hits they hold.
LOG = struct.Struct("<qqq")
# The time of an acquisition, and the log's hits before it.
RECORD = struct.Struct("<dq")
PAGE_RECORDS = 32

_PAGE_KEY = re.compile(rf"{PAGE_PREFIX}(\d+):\d+:({MOVING_PREFIX}.*)", re.DOTALL)
_LONGEST_KEY = 256
_KEPT_END = 64


def entry_key(prefix: str, key: str) -> str:
    """Clients may choose their keys, so a long one becomes a digest and its end, with the limit."""
    if len(key) <= _LONGEST_KEY:
        return prefix + key
    digest = hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()
    return prefix + digest + key[-_KEPT_END:]


def page_key(log_key: str, born: int, index: int) -> str:
    """The key of the page that holds a log's record of that index."""
    return f"{PAGE_PREFIX}{born}:{index // PAGE_RECORDS}:{log_key}"


def log_of(page: str) -> tuple[str, int] | None:
    """The key of a page's log, and when that began. None for any other key."""
    match = _PAGE_KEY.fullmatch(page)
    return (match[2], int(match[1])) if match else None


def limit_of(key: str) -> int:
    """From the end of a key as `limits` makes it, such as "/100/1/minute". 0 for any other."""
    parts = key.rsplit("/", 3)
    return int(parts[1]) if len(parts) == 4 and parts[1].isdecimal() else 0


def most_hits(key: str, data: bytes) -> int | None:
    """No fewer than the hits that a stored entry holds against its client. None if no limit's."""
    if key.startswith(FIXED_PREFIX):
        return int.from_bytes(data, "little", signed=True)
    if key.startswith(SLIDING_PREFIX):
        return int(sum(SLIDING.unpack(data)[1:]))
    return int(LOG.unpack_from(data)[2]) if key.startswith(MOVING_PREFIX) else None
