"""Room for a new client in a full cache.

The engine evicts nothing here, since it cannot tell who is being limited. Instead the clients with
the fewest hits are forgotten, and never one that has used over half of its limit. That covers all
who are being refused: at a cost of c, such a client has at least c hits, and over `limit - c`.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from shmcache._raw import RawCache
from shmcache.errors import CacheFull
from shmcache.integrations.limits._records import LOG, limit_of, log_of, most_hits

_TRIES = 8

_logger = logging.getLogger("shmcache")


class Room:
    def __init__(self, cache: RawCache) -> None:
        self._cache = cache
        self._logged: set[str] = set()

    def retry(self, write: Callable[..., Any], key: str, *args: Any, **kwargs: Any) -> Any:
        """Make room, and repeat a `write(key, ...)` that raised CacheFull. It may do so again."""
        for attempt in range(_TRIES):
            if self._forget_rivals(key, attempt):
                self._log("forgets the clients with the fewest hits")
            with suppress(CacheFull):
                return write(key, *args, **kwargs)
        self._log("refuses new clients, since those it holds have used over half of their limits")
        raise CacheFull(f"no room for {key!r}")

    def _forget_rivals(self, key: str, attempt: int) -> int:
        rivals = [rival for rival in self._cache.rivals(key, attempt) if isinstance(rival, str)]
        pages = {rival: log for rival in rivals if (log := log_of(rival))}
        if self._drop_orphans(pages):
            return 0
        # A page stands for its client, whose own entry may lie anywhere.
        clients = {pages[rival][0] if rival in pages else rival for rival in rivals}
        clients.discard(log[0] if (log := log_of(key)) else key)
        candidates = []
        for client in clients:
            if seen := self._cache.read_raw(client):
                hits = most_hits(client, seen[1])
                if hits is not None and 2 * hits <= limit_of(client):
                    candidates.append((hits, client, seen))
        candidates.sort()
        # A quarter at once spares the next few new clients this search.
        chosen = candidates[: len(candidates) // 4 + 1]
        forgotten = sum(self._cache.evict_if(client, seen) for _, client, seen in chosen)
        self._drop_orphans(pages)
        return forgotten

    def _drop_orphans(self, pages: dict[str, tuple[str, int]]) -> int:
        """Remove the pages whose log was forgotten or cleared, which nothing can reach again."""
        dropped = 0
        for page, (log_key, born) in pages.items():
            log = self._cache.read_raw(log_key)
            if log is None or LOG.unpack_from(log[1])[0] != born:
                dropped += self._cache.handle.delete(page)
        return dropped

    def _log(self, consequence: str) -> None:
        if consequence not in self._logged:
            self._logged.add(consequence)
            _logger.warning(
                "the rate limits' cache %r is full, and %s; enlarge it with `shmcache resize` "
                "(this process logs this once)",
                self._cache.handle.name,
                consequence,
            )
