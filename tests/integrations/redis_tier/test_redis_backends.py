"""The Django and Flask backends in front of Redis."""

from decimal import Decimal

import pytest
from django.core.exceptions import ImproperlyConfigured
from flask import Flask
from flask_caching import Cache as FlaskCache
from processes import wait_until

from shmcache.integrations.django import ShmCache


@pytest.fixture
def closing():
    """Backends keep their listener for the life of the process, which a test must not."""
    backends = []
    yield lambda backend: backends.append(backend) or backend
    for backend in backends:
        backend._store.cache.close()
        backend._store.cache.cache.close()


def test_django_on_two_hosts(redis_server, new_name, closing):
    options = {"size": "1MB", "redis": redis_server.url, "redis_prefix": "site:"}
    one, two = (closing(ShmCache(new_name(), {"OPTIONS": options})) for _ in range(2))
    assert one.set_many({"n": 1, "price": Decimal(2), "z": 1j}, 100) == []
    assert two.get_many(["n", "z", "absent"]) == {"n": 1, "z": 1j}
    assert (one.incr("n"), one.incr("price"), one.add("n", 0)) == (2, Decimal(3), False)
    wait_until(lambda: two.get("n") == 2)
    assert 0 < redis_server.admin.ttl("site::1:price") <= 100
    with pytest.raises(ValueError, match="not found"):
        one.incr("absent")
    assert one.touch("n", 0) and not one.has_key("n")
    redis_server.admin.set("unrelated", 1)
    one.clear()
    wait_until(lambda: two.get("z") is None)
    assert redis_server.admin.keys() == [b"unrelated"]


def test_flask_needs_one_option(redis_server, name, closing):
    app = Flask(__name__)
    options = {"name": name, "size": "1MB", "redis": redis_server.client()}
    config = {"CACHE_TYPE": "shmcache.integrations.flask.ShmCache", "CACHE_OPTIONS": options}
    backend = closing(FlaskCache(app, config=config).cache)
    assert backend.set("k", b"old", 0) and backend.inc("n") == 1
    assert backend.get("k") == b"old"
    remote = f"shmcache.{name}:flask_cache_k"
    assert redis_server.admin.ttl(remote) == -1
    redis_server.admin.set(remote, "new")
    wait_until(lambda: backend.get("k") == b"new")


def test_a_redis_option_without_redis_is_refused(name):
    with pytest.raises(ImproperlyConfigured, match="needs the option 'redis'"):
        ShmCache(name, {"OPTIONS": {"serve_stale": True}})
