"""A Flask application whose workers share Flask-Caching's cached views.

    gunicorn --chdir examples --workers 4 flask_app:app
    curl localhost:8000/report/

`shmcache destroy flask-example` frees the cache afterwards.
"""

import os
import time

from flask import Flask
from flask_caching import Cache

app = Flask(__name__)
app.config["CACHE_TYPE"] = "shmcache.integrations.flask.ShmCache"
app.config["CACHE_OPTIONS"] = {"name": os.environ.get("CACHE_NAME", "flask-example"), "size": "8MB"}
cache = Cache(app)


@app.get("/report/")
@cache.cached(timeout=300)
def report() -> dict[str, float]:
    return {"computed_by": os.getpid(), "computed_at": time.time()}
