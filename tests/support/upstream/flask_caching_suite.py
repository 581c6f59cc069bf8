"""Flask-Caching's generic suite on the backend. Runs under pytest beside the sdist's tests."""

import os
from functools import partial

import pytest
from test_backend_cache import GenericCacheTests

from shmcache.integrations.flask import ShmCache


class TestShmCache(GenericCacheTests):
    _can_use_fast_sleep = False

    @pytest.fixture
    def make_cache(self):
        make = partial(ShmCache, os.environ["CACHE_NAME"], size="1MB")
        make().clear()
        return make
