"""cachelib's generic suites on the backend. Runs under pytest in the sdist's tests directory."""

import os

import pytest
from clear import ClearTests
from common import CommonTests
from delete_many_with_prefix import DeleteManyWithPrefixTests
from has import HasTests
from serializer import SerializerTests

from shmcache.integrations.flask import ShmCache


class TestShmCache(CommonTests, HasTests, ClearTests, SerializerTests, DeleteManyWithPrefixTests):
    def cache_factory(self, **options):
        return ShmCache(os.environ["CACHE_NAME"], size="1MB", **options)

    @pytest.fixture(autouse=True)
    def start_empty(self):
        self.cache_factory().clear()
