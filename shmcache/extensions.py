"""The import path of the msgpack extension types, which live in `shmcache.codec`."""

from shmcache.codec._extensions import *  # noqa: F403
