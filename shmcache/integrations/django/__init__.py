"""A Django cache backend. docs/integrations.md describes its settings."""

from collections.abc import Iterable, Mapping
from typing import Any

try:
    from asgiref.sync import sync_to_async
    from django.core.cache.backends.base import DEFAULT_TIMEOUT, MEMCACHE_MAX_KEY_LENGTH
    from django.core.exceptions import ImproperlyConfigured
    from django.utils.module_loading import import_string
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'{error}; the Django backend needs `pip install "shmcache[django]"`', name=error.name
    ) from error

from shmcache.integrations._backends import MAX_KEY_CHARACTERS, parse_timeout, shared_store, shorten
from shmcache.integrations.django._redis_calls import RedisCalls

__all__ = ["ShmCache"]

# These tune the culling of Django's own backends. Here the size and the policy decide.
_CULLING_OPTIONS = ("MAX_ENTRIES", "CULL_FREQUENCY")


class ShmCache(RedisCalls):
    """`LOCATION` is the cache's name, and `OPTIONS` are those of `shmcache.Cache`.

    Django makes one of these for each thread or async request, and closes it after each request.
    They share the process's handle, so `close` has nothing to do. The handle is opened on first
    use: system checks make a backend too, and `manage.py`, perhaps run by another user, must not
    create the region.
    """

    def __init__(self, location: str, params: dict[str, Any]) -> None:
        super().__init__(params)
        if not location:
            raise ImproperlyConfigured(
                'the shmcache backend needs a name in CACHES, such as "LOCATION": "mysite"; '
                "every process on this machine that uses the name shares the cache"
            )
        options = params.get("OPTIONS", {})
        options = {name: options[name] for name in options if name not in _CULLING_OPTIONS}
        if isinstance(path := options.get("serializer"), str) and "." in path:
            options["serializer"] = import_string(path)
        try:
            # Django would take text other than digits for 300 seconds.
            if isinstance(timeout := params.get("timeout", params.get("TIMEOUT")), str):
                self.default_timeout = parse_timeout(timeout)
            self._store = shared_store(location, options)
        except (TypeError, ValueError) as error:
            raise ImproperlyConfigured(f"CACHES, LOCATION {location!r}: {error}") from error

    def validate_key(self, key: str) -> None:
        # Django's check costs more than a hit, and finds nothing in a key that passes this one.
        if len(key) > MEMCACHE_MAX_KEY_LENGTH or " " in key or not key.isprintable():
            super().validate_key(key)

    def _key(self, key: Any, version: int | None) -> str:
        made = self.make_and_validate_key(key, version)
        return made if len(made) <= MAX_KEY_CHARACTERS else shorten(made)

    def get_backend_timeout(self, timeout: Any = DEFAULT_TIMEOUT) -> float | None:
        """Return seconds from now, or None for never."""
        if isinstance(timeout, str):
            return parse_timeout(timeout)
        seconds: float | None = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return seconds

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._store.get(self._key(key, version), default)

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self._store.has(self._key(key, version))

    def set(  # type: ignore[override]
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        nx: bool = False,
        xx: bool = False,
    ) -> bool:
        """Return whether it acted. As in django-redis, `nx` needs the key absent, `xx` present."""
        made, ttl = self._key(key, version), self.get_backend_timeout(timeout)
        if nx and xx:
            raise ValueError("set() takes nx or xx, not both")
        if nx:
            return self._store.add(made, value, ttl)
        if ttl is not None and ttl <= 0:
            return self._store.cache.delete(made)
        return self._store.replace(made, value, ttl) if xx else self._store.set(made, value, ttl)

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        return self._store.add(self._key(key, version), value, self.get_backend_timeout(timeout))

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._store.touch(self._key(key, version), self.get_backend_timeout(timeout))

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._store.cache.delete(self._key(key, version))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """Add to a value atomically, keeping its deadline. ValueError if absent."""
        made = self._key(key, version)
        try:
            value: int = self._store.incr(made, delta)
        except KeyError:
            raise ValueError(f"Key '{key}' not found") from None
        return value

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        made = {key: self._key(key, version) for key in keys}
        found = self._store.get_many(made.values())
        return {key: found[stored] for key, stored in made.items() if stored in found}

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Return the keys that were refused. Those lose their old values."""
        made = {key: self._key(key, version) for key in data}
        entries = {made[key]: value for key, value in data.items()}
        refused = set(self._store.set_many(entries, self.get_backend_timeout(timeout)))
        return [key for key in data if made[key] in refused]

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._store.cache.delete_many([self._key(key, version) for key in keys])

    def clear(self) -> None:
        self._store.cache.clear()

    # The inherited versions of these are built from aget, aset and adelete: they change threads
    # for each key, are not atomic, and lose refusals. None runs on the event loop, because a write
    # may wait for a lock, and pickling a QuerySet queries the database.

    async def ahas_key(self, key: Any, version: int | None = None) -> bool:
        return await sync_to_async(self.has_key)(key, version)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        return await sync_to_async(self.incr)(key, delta, version)

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return await sync_to_async(self.get_many)(keys, version)

    async def aset_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        return await sync_to_async(self.set_many)(data, timeout, version)

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await sync_to_async(self.delete_many)(keys, version)
