"""The mutations to die in. Each says what it must change, and which path it must take."""

from collections.abc import Callable
from typing import NamedTuple

from crashing import HOUR, filler
from processes import wait_until

GONE = None


def few(cache):
    for key, size in [("small", 40), ("large", 600), *((key, 30 + key) for key in range(4))]:
        cache.set(key, filler(key, size))
    cache.set("timed", filler("timed", 300), HOUR)
    cache.set("number", 41, HOUR)


def pair(cache):
    cache.update({0: filler(0, 40), 1: filler(1, 50)})


def expired(cache, keys=("old", "older", "oldest"), size=300):
    for key in keys:
        cache.set(key, filler(key, size), 0.001)
    wait_until(lambda: not any(key in cache for key in keys))


def few_and_expired(cache):
    few(cache)
    expired(cache)


def nearly_full(cache):
    few(cache)
    for key in range(100, 128):
        cache.set(key, filler(key, 200))


def full_of_expired(cache):
    few(cache)
    expired(cache, range(100, 106), 1150)


def full_of_protected(cache):
    few(cache)
    expired(cache, ["old"], 950)
    for key in range(100, 124):
        cache.set(key, filler(key, 200))


def churn(cache, turn):
    cache.set("churn", filler(turn, 60 + turn % 7 * 8))


def crowd(cache, turn, size=200, ttl=None):
    cache.set(1000 + turn, filler(turn, size), ttl)
    if turn % 3 == 0:
        cache.get(995 + turn)


def crowd_with_deadlines(cache, turn):
    crowd(cache, turn, ttl=HOUR)


def crowd_slots(cache, turn):
    crowd(cache, turn, size=2)


def expire_in_slots(cache, turn):
    if turn % 2:
        crowd_slots(cache, turn)
    else:
        expired(cache, [1000 + turn], 2)


class Scenario(NamedTuple):
    act: Callable
    changes: dict  # For each key in flight, its new (value, hours to live), or GONE.
    shows: tuple = ()  # Counters of Stats that must rise, or "moved", "wrapped", "promoted".
    prepare: Callable = few
    advance: Callable = churn  # Repeated until `act` shows all that, however the engine is tuned.
    options: dict = {}  # noqa: RUF012
    one_stays: bool = False  # Of the keys in flight.


def setting(key, size, hours=None, **more):
    value = filler("new", size)
    ttl = hours and hours * HOUR
    return Scenario(lambda cache: cache.set(key, value, ttl), {key: (value, hours)}, **more)


def renaming(target, **more):
    changes = {"timed": GONE, target: (filler("timed", 300), 1)}
    return Scenario(lambda cache: cache.rename("timed", target), changes, one_stays=True, **more)


def evicting(policy, advance=crowd, shows=("evictions", "moved")):
    options = {"policy": policy}
    return setting("new", 330, 1, shows=shows, advance=advance, options=options)


NOEVICTION = {"policy": "noeviction"}
TWO_SEGMENTS = {"segments": 2, "max_entries": 16}
FEW_SLOTS = {"max_entries": 4}
EVERY_KEY = ["small", "large", "timed", "number", *range(4)]

SCENARIOS = {
    "insert": setting("new", 50),
    "insert-counting-hits": setting("new", 50, 2, options={"track_key_hits": True}),
    "insert-large": setting("new", 2500),
    "insert-wrapping": setting("new", 400, shows=("wrapped",)),
    "insert-over-expired": setting("old", 50, prepare=few_and_expired, shows=("expirations",)),
    "overwrite": setting("small", 40),
    "overwrite-growing": setting("timed", 900),
    "overwrite-shrinking-the-largest": setting("large", 280, 2),
    "overwrite-wrapping": setting("large", 600, shows=("wrapped",)),
    "delete": Scenario(lambda cache: cache.delete("small"), {"small": GONE}),
    "pop-the-largest": Scenario(lambda cache: cache.pop("large"), {"large": GONE}),
    "swap": Scenario(lambda cache: cache.swap("large", b"new"), {"large": (b"new", None)}),
    "incr": Scenario(lambda cache: cache.incr("number"), {"number": (42, 1)}),
    "incr-creating": Scenario(lambda cache: cache.incr("new", 5), {"new": (5, None)}),
    "incr-to-float": Scenario(lambda cache: cache.incr("number", 0.5), {"number": (41.5, 1)}),
    "touch-giving-a-deadline": Scenario(
        lambda cache: cache.touch("large", 2 * HOUR), {"large": (filler("large", 600), 2)}
    ),
    "touch-taking-it-away": Scenario(
        lambda cache: cache.touch("timed", None), {"timed": (filler("timed", 300), None)}
    ),
    "copy": Scenario(lambda cache: cache.copy("timed", 0), {0: (filler("timed", 300), 1)}),
    "rename": renaming("large"),
    "rename-while-moving": renaming("new", shows=("moved",)),
    "rename-across-segments": renaming("away", options=TWO_SEGMENTS, shows=("two segments",)),
    "move": setting("new", 100, shows=("moved",)),
    "move-wrapping": setting("new", 8, shows=("moved", "wrapped"), prepare=nearly_full),
    "move-protected": setting(
        "large", 600, shows=("moved",), prepare=nearly_full, options=NOEVICTION
    ),
    "evict-lru": evicting("allkeys-lru", shows=("evictions", "moved", "promoted")),
    "evict-random": evicting("allkeys-random"),
    "evict-volatile": evicting("volatile-lru", crowd_with_deadlines),
    "evict-in-bucket": setting(
        "new", 2, shows=("collisions", "promoted"), advance=crowd_slots, options=FEW_SLOTS
    ),
    "expire-in-bucket": setting(
        "new", 2, shows=("expirations",), advance=expire_in_slots, options=FEW_SLOTS
    ),
    "expire-on-read": Scenario(
        lambda cache: cache.get("old"), {}, ("expirations",), few_and_expired
    ),
    "expire-for-room": setting("new", 900, shows=("expirations",), prepare=full_of_expired),
    "expire-to-admit": setting(
        "new", 1000, shows=("expirations",), prepare=full_of_protected, options=NOEVICTION
    ),
    "purge": Scenario(lambda cache: cache.purge_expired(), {}, ("expirations",), few_and_expired),
    "clear-one-segment": Scenario(
        lambda cache: cache.clear(), dict.fromkeys([0, 1], GONE), prepare=pair
    ),
    "clear": Scenario(
        lambda cache: cache.clear(), dict.fromkeys(EVERY_KEY, GONE), options=TWO_SEGMENTS
    ),
}


def delete_then_set(cache):
    cache.delete("small")
    cache.set("small", b"new")


# Not atomic, so the driver must object.
COUNTEREXAMPLE = Scenario(delete_then_set, {"small": (b"new", None)})
