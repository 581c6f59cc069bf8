"""A one-file Django site whose workers share cached pages and sessions.

    gunicorn --chdir examples --workers 4 django_site
    curl localhost:8000/report/
    curl -c cookies -b cookies localhost:8000/visits/

`shmcache destroy django-example` frees the cache afterwards.
"""

import os
import time

from django.conf import settings
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, JsonResponse
from django.urls import path
from django.views.decorators.cache import cache_page

settings.configure(
    CACHES={
        "default": {
            "BACKEND": "shmcache.integrations.django.ShmCache",
            "LOCATION": os.environ.get("CACHE_NAME", "django-example"),
            "OPTIONS": {"size": "8MB"},
        }
    },
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    ALLOWED_HOSTS=["localhost", "127.0.0.1"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="only for this example",
)


@cache_page(300)
def report(request: HttpRequest) -> JsonResponse:
    return JsonResponse({"computed_by": os.getpid(), "computed_at": time.time()})


def visits(request: HttpRequest) -> JsonResponse:
    request.session["visits"] = yours = request.session.get("visits", 0) + 1
    cache.add("visits", 0, timeout=None)
    return JsonResponse({"yours": yours, "all": cache.incr("visits"), "served_by": os.getpid()})


urlpatterns = [path("report/", report), path("visits/", visits)]
application = get_wsgi_application()
