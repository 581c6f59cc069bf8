"""Flask-Limiter and slowapi applications for gunicorn. `/STRATEGY` allows 25 requests."""

import os

import shmcache.integrations.limits  # noqa: F401

URI = f"shm://{os.environ['CACHE_NAME']}?size=1MB"
LIMIT = "25 per 100 years"
STRATEGIES = ["fixed-window", "moving-window", "sliding-window-counter"]


def flask_limiter():
    from flask import Flask
    from flask_limiter import Limiter
    from flask_limiter.util import get_remote_address
    from werkzeug.middleware.dispatcher import DispatcherMiddleware

    def make(strategy):
        app = Flask(strategy)
        Limiter(
            get_remote_address, app=app, default_limits=[LIMIT], storage_uri=URI, strategy=strategy
        )
        app.get("/")(lambda: {"pid": os.getpid()})
        app.errorhandler(429)(lambda error: {"refused": True, "pid": os.getpid()})
        return app

    return DispatcherMiddleware(None, {f"/{strategy}": make(strategy) for strategy in STRATEGIES})


def slowapi():
    from fastapi import FastAPI, Request
    from fastapi.responses import JSONResponse
    from slowapi import Limiter
    from slowapi.errors import RateLimitExceeded
    from slowapi.util import get_remote_address

    app = FastAPI()
    app.exception_handler(RateLimitExceeded)(
        lambda request, error: JSONResponse({"refused": True, "pid": os.getpid()})
    )
    for strategy in STRATEGIES:
        limiter = Limiter(get_remote_address, storage_uri=URI, strategy=strategy)

        @app.get(f"/{strategy}/")
        @limiter.limit(LIMIT)
        async def view(request: Request):
            return {"pid": os.getpid()}

    return app
