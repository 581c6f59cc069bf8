"""What an error from Redis means: it is away, it takes no writes, or it can never work."""

import redis

from shmcache.errors import CacheFull

# redis-py's error for a server that is loading its data is a ConnectionError too.
BROKEN_LINK = (redis.ConnectionError, redis.TimeoutError)


class Unsupported(ValueError):
    """This client or server cannot work as it is set up."""


class RedisFull(CacheFull, redis.OutOfMemoryError):
    """Redis is at `maxmemory`, and evicts nothing."""


def is_outage(error: object) -> bool:
    """Whether Redis serves no one: it is down, hung, loading, or busy with a script."""
    return isinstance(error, (*BROKEN_LINK, redis.exceptions.MasterDownError)) or says(
        error, "BUSY", "MASTERDOWN"
    )


def refuses_writes(error: object) -> bool:
    """Whether Redis serves reads only: it is full, a replica, or short of disk or replicas."""
    return isinstance(error, redis.OutOfMemoryError | redis.ReadOnlyError) or says(
        error, "MISCONF", "NOREPLICAS", "READONLY"
    )


def says(error: object, *codes: str) -> bool:
    """Redis 6 puts the code of an error in a script after words of its own, and a hyphen."""
    return isinstance(error, redis.ResponseError) and any(
        str(error).startswith(f"{code} ") or f" -{code} " in str(error) for code in codes
    )


def explained(error: redis.ResponseError) -> redis.ResponseError:
    if isinstance(error, redis.OutOfMemoryError) or says(error, "OOM"):
        return RedisFull(
            f"Redis is full ({error}); raise its maxmemory, or set a maxmemory-policy that evicts"
        )
    return error


def no_cluster() -> Unsupported:
    return Unsupported(
        "Redis Cluster is not supported, since each node reports only its own keys; "
        "use a single primary, with replicas or Sentinel if you like"
    )
