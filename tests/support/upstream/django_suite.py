"""Django's BaseCacheTests on the backend. Runs as a script in the sdist's tests directory."""

import json
import os
import sys

import django
from django.conf import settings
from django.test import TestCase, override_settings
from django.test.runner import DiscoverRunner

settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3"}},
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    INSTALLED_APPS=["cache"],
    SECRET_KEY="test",
    USE_TZ=False,
)
django.setup()

from cache import tests as upstream  # noqa: E402


@override_settings(
    CACHES=upstream.caches_setting_for_tests(
        exclude={"cull", "zero_cull"},
        BACKEND="shmcache.integrations.django.ShmCache",
        LOCATION=os.environ["CACHE_NAME"],
        OPTIONS={"size": "1MB"},
    )
)
class ShmCacheTests(upstream.BaseCacheTests, TestCase):
    pass


class Runner(DiscoverRunner):
    def suite_result(self, suite, result, **kwargs):
        skipped = [test.id().rpartition(".")[2] for test, _ in result.skipped]
        print(json.dumps({"ran": result.testsRun, "skipped": skipped}))
        return super().suite_result(suite, result, **kwargs)


sys.exit(bool(Runner(verbosity=0).run_tests(["__main__.ShmCacheTests"])))
