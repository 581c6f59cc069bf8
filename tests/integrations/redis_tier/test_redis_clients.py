"""A TieredCache connects the way that the caller's client does."""

import shutil
import subprocess

import pytest
import redis
import redis.sentinel
from processes import wait_until
from redis_support import RedisServer, free_port, keep_locally

from shmcache.integrations.redis import TieredCache

CLIENTS = {
    "resp3": lambda server: server.client(protocol=3),
    "database": lambda server: server.client(db=1),
    "one-connection": lambda server: server.client(single_connection_client=True),
    "health-checks": lambda server: server.client(health_check_interval=1, client_name="app"),
    "blocking-pool": lambda server: redis.Redis(
        connection_pool=redis.BlockingConnectionPool.from_url(server.url, max_connections=1)
    ),
}


def assert_follows(server, cache, client):
    with TieredCache(cache, client, "app:") as tier:
        tier.set("key", b"old")
        keep_locally(server, tier, "key", b"old")
        assert client.get("app:key") == b"old"
        client.set("app:key", b"new")
        keep_locally(server, tier, "key", b"new")
        assert (tier.incr("count"), tier.get_or_load("loaded", lambda: 7)) == (1, 7)
        tier.clear()
        assert tier.get_many(["key", "count", "loaded"]) == {}


@pytest.mark.parametrize("kind", CLIENTS)
def test_each_kind_of_client(redis_server, cache, kind):
    assert_follows(redis_server, cache, CLIENTS[kind](redis_server))


def test_a_tcp_url_with_a_user_who_may_touch_only_the_prefix(cache):
    port = free_port()
    rules = "on >secret ~app:* &__redis__:invalidate +@all -@dangerous"
    with RedisServer("--bind", "127.0.0.1", "--port", str(port)) as server:
        server.admin.execute_command("ACL", "SETUSER", "app", *rules.split())
        assert_follows(server, cache, redis.Redis.from_url(f"redis://app:secret@127.0.0.1:{port}"))
        with pytest.raises(redis.AuthenticationError):
            TieredCache(cache, redis.Redis.from_url(f"redis://app:wrong@127.0.0.1:{port}"))


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_tls(cache, tmp_path):
    port, key, certificate = free_port(), tmp_path / "key", tmp_path / "certificate"
    request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    options = ["--bind", "127.0.0.1", "--tls-port", str(port), "--tls-auth-clients", "no"]
    with RedisServer(*options, "--tls-key-file", key, "--tls-cert-file", certificate) as server:
        client = redis.Redis("127.0.0.1", port, ssl=True, ssl_ca_certs=str(certificate))
        assert_follows(server, cache, client)


def test_it_follows_sentinel_to_a_new_primary(cache, tmp_path):
    ports = [str(free_port()) for _ in range(3)]
    first, second, watcher = (["--bind", "127.0.0.1", "--port", port] for port in ports)
    (tmp_path / "sentinel.conf").write_text(f"sentinel monitor main 127.0.0.1 {ports[0]} 1\n")
    with (
        RedisServer(*first) as old,
        RedisServer(*second) as new,
        RedisServer(*watcher, "--sentinel", config=tmp_path / "sentinel.conf") as sentinel,
    ):
        client = redis.sentinel.Sentinel([("127.0.0.1", int(ports[2]))]).master_for("main")
        assert_follows(old, cache, client)
        with TieredCache(cache, client, "app:") as tier:
            tier.set("key", b"old")
            keep_locally(old, tier, "key", b"old")
            new.admin.set("app:key", b"new")
            sentinel.admin.execute_command("SENTINEL", "REMOVE", "main")
            sentinel.admin.execute_command("SENTINEL", "MONITOR", "main", "127.0.0.1", ports[1], 1)
            old.kill()
            wait_until(new.listeners)
            keep_locally(new, tier, "key", b"new")
