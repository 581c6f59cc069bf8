"""The word of the region's board that elects a listener and says how far it has listened.

     63          38    37    36                 0
    | identity     | valid | Unix ms, modulo 2**37 |

If valid, every change that Redis had acknowledged by that time has been applied locally. If not, a
process claimed the job at that time and is connecting or dropping the local copies. The word is
only ever swapped, so a listener that stalled and was replaced fails its next swap.
"""

import time

from shmcache._raw import RawCache
from shmcache.errors import CacheFull
from shmcache.layout import BOARD_LISTENERS, BOARD_WORDS

_VALID = 1 << 37
_IDENTITY_SHIFT = 38
_WORDS = BOARD_WORDS - BOARD_LISTENERS
# A claimant has this much longer than a listener, to connect.
_CLAIM_GRACE = 2.0
# Another prefix may take a word that has been still for this long.
_ABANDONED = 600.0


class Heartbeat:
    def __init__(self, digest: int, max_staleness: float) -> None:
        self._identity = digest % ((1 << 64 - _IDENTITY_SHIFT) - 1) + 1
        self._indexes = [BOARD_LISTENERS + (digest + step) % _WORDS for step in range(_WORDS)]
        self.max_staleness = max_staleness

    def word(self, at: float, *, valid: bool) -> int:
        return self._identity << _IDENTITY_SHIFT | _VALID * valid | int(at * 1000) % _VALID

    def resigned(self) -> int:
        return self.word(time.time() - self.max_staleness - _CLAIM_GRACE - 1, valid=False)

    def find(self, cache: RawCache) -> tuple[int, int]:
        """The index and value of our word, or else of one that we may take."""
        spare = None
        for index in self._indexes:
            word = cache.board(index)
            if self._is_ours(word):
                return index, word
            if not word:
                return spare or (index, word)
            if not spare and _age(word) > _ABANDONED:
                spare = index, word
        if not spare:
            raise CacheFull(
                f"cache {cache.handle.name!r} already follows {_WORDS} Redis prefixes; "
                f"use another cache"
            )
        return spare

    def seconds_fresh(self, word: int) -> float:
        """For how much longer local copies may be served. Not above zero if they may not."""
        return self.max_staleness - _age(word) if word & _VALID and self._is_ours(word) else 0.0

    def is_vacant(self, word: int) -> bool:
        patience = self.max_staleness + (0 if word & _VALID else _CLAIM_GRACE)
        return not self._is_ours(word) or _age(word) > patience

    def _is_ours(self, word: int) -> bool:
        return word >> _IDENTITY_SHIFT == self._identity


def _age(word: int) -> float:
    """A time in the future, after the clock was set back, comes out as years old."""
    return (int(time.time() * 1000) - word) % _VALID / 1000
