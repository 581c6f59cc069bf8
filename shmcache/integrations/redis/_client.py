"""Checks the caller's Redis client, and makes connections like its own that cannot hang."""

from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

# For a client that was given no timeouts.
_TIMEOUT = 5.0
_CHANNEL = "__redis__:invalidate"
# These tie a connection to its pool, or need RESP3.
_POOL_SETTINGS = ("maint", "orig_", "oss_cluster", "himport", "event_dispatcher")


class Unsupported(ValueError):
    """This client or server can never work, so trying again is useless."""


class Server:
    def __init__(self, client: object) -> None:
        if isinstance(client, redis.RedisCluster):
            raise _no_cluster()
        if not isinstance(client, redis.Redis):
            kind = f"{type(client).__module__}.{type(client).__name__}"
            raise TypeError(f"redis_client must be a synchronous redis.Redis, not {kind}")
        pool = client.connection_pool
        settings: dict[str, Any] = dict(pool.connection_kwargs)
        if settings.get("decode_responses"):
            raise Unsupported(
                "redis_client has decode_responses=True, which would garble stored values; "
                "pass a client without it"
            )
        if getattr(pool, "cache", None) is not None:
            raise Unsupported(
                "redis_client has a client-side cache of its own, which could refill this one "
                "with old values; pass a client without cache or cache_config"
            )
        place = [settings.get(name) for name in ("path", "host", "port")]
        self.address = repr([*place, getattr(pool, "service_name", None), settings.get("db") or 0])
        self._connection_class: Any = pool.connection_class
        self._settings = {
            **{name: settings[name] for name in settings if not name.startswith(_POOL_SETTINGS)},
            "socket_timeout": settings.get("socket_timeout") or _TIMEOUT,
            # A second try of `incr` or `add` after a lost reply would give a wrong answer.
            "retry": Retry(NoBackoff(), 0),
            "retry_on_error": [],
            "retry_on_timeout": False,
            "protocol": 2,
        }
        if not settings.get("socket_connect_timeout"):
            self._settings["socket_connect_timeout"] = self._settings["socket_timeout"]
        self._pool = redis.ConnectionPool(
            connection_class=self._connection_class, max_connections=2**31, **self._settings
        )
        self.client: Any = redis.Redis(connection_pool=self._pool)
        # A Sentinel connection holds its pool only weakly.
        self._theirs = client

    def new_connection(self) -> Any:
        return self._connection_class(**{**self._settings, "health_check_interval": 0})

    def check(self, prefix: bytes) -> None:
        """Raise Unsupported, or redis-py's error if the server cannot be asked."""
        connection = self.new_connection()
        try:
            subscribe(connection, prefix)
        finally:
            connection.disconnect()

    def close(self) -> None:
        self._pool.disconnect()


def subscribe(connection: Any, prefix: bytes) -> None:
    """Have the server report changes under `prefix` as Pub/Sub messages on this connection."""

    def ask(*command: object) -> Any:
        connection.send_command(*command)
        return connection.read_response()

    # Only this asks Sentinel for the primary; a first command would go to the default address.
    connection.connect()
    try:
        is_cluster = b"cluster_enabled:1" in ask("INFO", "cluster")
    except redis.ResponseError:  # Not allowed to ask.
        is_cluster = False
    if is_cluster:
        raise _no_cluster()
    try:
        own_id = ask("CLIENT", "ID")
        ask("CLIENT", "TRACKING", "ON", "REDIRECT", own_id, "BCAST", "PREFIX", prefix)
        ask("SUBSCRIBE", _CHANNEL)
    except redis.ResponseError as error:
        if str(error).startswith(("BUSY", "MASTERDOWN", "MISCONF")):
            raise
        raise Unsupported(
            f"the server refused client tracking ({error}); use Redis 6 or later, or Valkey, and "
            f"allow this user CLIENT ID, CLIENT TRACKING and SUBSCRIBE {_CHANNEL}"
        ) from error


def _no_cluster() -> Unsupported:
    return Unsupported(
        "Redis Cluster is not supported, since each node reports only its own keys; "
        "use a single primary, with replicas or Sentinel if you like"
    )
