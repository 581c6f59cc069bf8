"""dogpile.cache's generic suites, which it installs, on the backend that the entry point names."""

import os

from dogpile.testing import fixtures


class Configured:
    backend = "shmcache"
    config_args = {"arguments": {"name": os.environ["CACHE_NAME"], "size": "1MB"}}  # noqa: RUF012


class TestBackend(Configured, fixtures._GenericBackendTestSuite):
    pass


class TestSerializer(
    fixtures._GenericSerializerTestSuite, Configured, fixtures._GenericBackendFixture
):
    pass


class TestMutex(Configured, fixtures._GenericMutexTestSuite):
    pass
