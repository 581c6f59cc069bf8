"""Checks the caller's Redis client, and sends commands over connections like its own."""

import contextlib
import queue
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import mmh3
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from shmcache._process.clocks import monotonic, real_time
from shmcache._region.heartbeat import SERVERS
from shmcache.integrations.redis._troubles import (
    BROKEN_LINK,
    Unsupported,
    explained,
    is_outage,
    no_cluster,
    says,
)

Command = Sequence[Any]

# For a client that was given no timeouts. No call is tried again after a timeout this late.
_TIMEOUT = 5.0
_CHANNEL = "__redis__:invalidate"
# These tie a connection to its pool, or need RESP3.
_POOL_SETTINGS = ("maint", "orig_", "oss_cluster", "himport", "event_dispatcher")
_RETRY_SETTINGS = ("retry", "retry_on_error", "retry_on_timeout")
# A larger max_connections stands for "no limit". A pool that waits makes a list of that length.
_MAX_LIMIT = 1 << 16
# Before 5.3 a pool wants a command's name, and since then it warns of one.
_POOL_ARGUMENTS = ("GET",) if tuple(map(int, redis.__version__.split(".")[:2])) < (5, 3) else ()
# Where the caller's client would retry a write, we test a connection that was idle for this long.
_IDLE_BEFORE_WRITE = 1.0
# How often a connection to a server that the listener does not follow tries the address again.
_STRAY_SECONDS = 0.25


@dataclass
class Link:
    """What is known of a connection since it was last made."""

    server: int
    is_cluster: bool
    made_at: float = field(default_factory=monotonic)
    used_at: float | None = None


class _Progress:
    was_sent = False


class Server:
    """Whatever server the client's address leads to."""

    def __init__(self, client: object) -> None:
        self.pool = pool = _pool_of(client)
        settings: dict[str, Any] = dict(pool.connection_kwargs)
        place = [settings.get(name) for name in ("path", "host", "port")]
        self.address = repr([*place, getattr(pool, "service_name", None), settings.get("db") or 0])
        # From the heartbeat: the server that the listener follows or 0, and when it last answered.
        self.followed, self.heard_at = 0, 0.0
        settings = {
            name: settings[name] for name in settings if not name.startswith(_POOL_SETTINGS)
        }
        # Several settings make up a retry policy, and a connection joins them. This one stays idle.
        self._retry: Retry = pool.connection_class(**settings).retry
        self._idle_before_read = settings.get("health_check_interval") or None
        self._idle_before_write = self._idle_before_read or (
            _IDLE_BEFORE_WRITE if any(map(settings.get, _RETRY_SETTINGS)) else None
        )
        timeout = settings.get("socket_timeout") or _TIMEOUT
        self._settings = {
            **settings,
            "socket_timeout": timeout,
            "socket_connect_timeout": settings.get("socket_connect_timeout") or timeout,
            # `exchange` checks and retries. redis-py would repeat an `incr` after a lost reply.
            "health_check_interval": 0,
            "retry": Retry(NoBackoff(), 0),
            "retry_on_error": [],
            "retry_on_timeout": False,
            "protocol": 2,
            "redis_connect_func": partial(_greet, settings.get("redis_connect_func")),
        }
        self._outside: weakref.WeakSet[Any] = weakref.WeakSet()
        kind: Any = redis.ConnectionPool
        if pool.max_connections <= _MAX_LIMIT:
            waiting = {"timeout": getattr(pool, "timeout", timeout)}
            kind = partial(redis.BlockingConnectionPool, **waiting)
        self._connections = kind(
            connection_class=pool.connection_class,
            max_connections=pool.max_connections,
            **self._settings,
        )

    def read(self, *command: object, patient: bool = True) -> Any:
        """The reply to a command that is safe to repeat."""
        return checked(self.exchange([command], repeatable=True, patient=patient)[0])[0]

    def write(self, *command: object) -> Any:
        return checked(self.exchange([command])[0])[0]

    def scan(self, pattern: bytes, *, patient: bool = True) -> Iterator[bytes]:
        """The names that match. One may come twice."""
        cursor = None
        while cursor != b"0":
            command = "SCAN", cursor or 0, "MATCH", pattern, "COUNT", 1000
            cursor, names = self.read(*command, patient=patient)
            yield from names

    def exchange(
        self, commands: Sequence[Command], *, repeatable: bool = False, patient: bool = True
    ) -> tuple[list[Any], int]:
        """One round trip. Return the replies, errors among them, and the server that gave them.

        If `patient`, it follows the client's retry policy, short of running a write twice.
        """
        started, progress = monotonic(), _Progress()

        def raise_if_final(error: Exception) -> None:
            may_have_run = progress.was_sent and not isinstance(error, redis.BusyLoadingError)
            is_hung = isinstance(error, redis.TimeoutError) and monotonic() - started >= _TIMEOUT
            is_pool_empty = isinstance(error.__context__, queue.Empty)
            if not patient or is_hung or is_pool_empty or (may_have_run and not repeatable):
                raise error
            progress.was_sent = False

        attempt = partial(self._attempt, commands, repeatable, progress)
        return self._retry.call_with_retry(attempt, raise_if_final)

    def _attempt(
        self, commands: Sequence[Command], repeatable: bool, progress: _Progress
    ) -> tuple[list[Any], int]:
        connection = self._connections.get_connection(*_POOL_ARGUMENTS)
        try:
            idle = self._idle_before_read if repeatable else self._idle_before_write
            if not self._is_sound(connection, idle):
                _reconnect(connection)
            may_be_stale, asked_at = connection.shmcache.used_at is not None, real_time()
            progress.was_sent = True
            try:
                replies = _round_trip(connection, commands)
            except BROKEN_LINK as error:
                # Unless the listener has had an answer since, a second try would only wait again.
                is_hung = isinstance(error, redis.TimeoutError) and self.heard_at <= asked_at
                if not repeatable or not may_be_stale or is_hung:
                    raise
                _reconnect(connection)
                replies = _round_trip(connection, commands)
            return replies, connection.shmcache.server
        finally:
            self._connections.release(connection)

    def _is_sound(self, connection: Any, max_idle: float | None) -> bool:
        link: Link = connection.shmcache
        if self.followed not in (0, link.server) and monotonic() - link.made_at > _STRAY_SECONDS:
            return False
        if max_idle and link.used_at is not None and monotonic() - link.used_at > max_idle:
            try:
                _round_trip(connection, [["PING"]])
            except BROKEN_LINK:
                return False
        return True

    @contextlib.contextmanager
    def connected(self) -> Iterator[Any]:
        """A new connection, outside the pool."""
        connection = self.pool.connection_class(**self._settings)
        self._outside.add(connection)
        try:
            # Only this asks Sentinel for the primary; a command would go to the default address.
            connection.connect()
            yield connection
        finally:
            connection.disconnect()

    def identify(self) -> int:
        """The server that the address leads to now. Raises if that serves no one."""
        with self.connected() as connection:
            (reply,) = _round_trip(connection, [["PING"]])
            if is_outage(reply):
                raise reply
            server: int = connection.shmcache.server
            return server

    def forget_in_child(self) -> None:
        """redis-py closes the child's copy of each socket, and leaves the parent's link up."""
        for connection in list(self._outside):
            connection.disconnect()

    def close(self) -> None:
        self._connections.disconnect()


def checked(replies: list[Any]) -> list[Any]:
    for reply in replies:
        if isinstance(reply, Exception):
            raise reply
    return replies


def subscribe(connection: Any, prefix: bytes) -> None:
    """Have the server report changes under `prefix` as Pub/Sub messages on this connection."""

    def ask(*command: object) -> Any:
        return checked(_round_trip(connection, [command]))[0]

    if connection.shmcache.is_cluster:
        raise no_cluster()
    try:
        own_id = ask("CLIENT", "ID")
        ask("CLIENT", "TRACKING", "ON", "REDIRECT", own_id, "BCAST", "PREFIX", prefix)
        ask("SUBSCRIBE", _CHANNEL)
    except redis.ResponseError as error:
        if is_outage(error) or says(error, "MISCONF"):
            raise
        raise Unsupported(
            f"the server refused client tracking ({error}); use Redis 6 or later, or Valkey, and "
            f"allow this user CLIENT ID, CLIENT TRACKING and SUBSCRIBE {_CHANNEL}"
        ) from error


def _pool_of(client: object) -> Any:
    if isinstance(client, redis.RedisCluster):
        raise no_cluster()
    if not isinstance(client, redis.Redis):
        kind = f"{type(client).__module__}.{type(client).__name__}"
        raise TypeError(f"redis_client must be a synchronous redis.Redis, not {kind}")
    pool = client.connection_pool
    if pool.connection_kwargs.get("decode_responses"):
        raise Unsupported(
            "redis_client has decode_responses=True, which would garble stored values; "
            "pass a client without it"
        )
    if getattr(pool, "cache", None) is not None:
        raise Unsupported(
            "redis_client has a client-side cache of its own, which could refill this one "
            "with old values; pass a client without cache or cache_config"
        )
    return pool


def _greet(theirs: Callable[[Any], None] | None, connection: Any) -> None:
    """Ends each handshake by asking which server this is."""
    (theirs or type(connection).on_connect)(connection)
    (info,) = _round_trip(connection, [["INFO", "server"]], greeted=False)
    if is_outage(info):
        raise info
    text = info if isinstance(info, bytes) else b""
    run_id = re.search(rb"^run_id:(\w+)", text, re.MULTILINE)
    # Where INFO is forbidden, the peer's address is all that there is to go by.
    identity = run_id[1] if run_id else repr(connection._sock.getpeername()).encode()
    connection.shmcache = Link(mmh3.hash128(identity) % (SERVERS - 1) + 1, b"_mode:cluster" in text)


def _reconnect(connection: Any) -> None:
    connection.disconnect()
    connection.connect()


def _round_trip(connection: Any, commands: Sequence[Command], *, greeted: bool = True) -> list[Any]:
    replies = []
    try:
        connection.send_packed_command(connection.pack_commands(commands))
        for _ in commands:
            try:
                replies.append(connection.read_response())
            except redis.ResponseError as error:
                replies.append(explained(error))
    except BaseException:
        connection.disconnect()  # Or its next user would read the replies that are left.
        raise
    if greeted:
        connection.shmcache.used_at = monotonic()
    return replies
