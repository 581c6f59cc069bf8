"""A FastAPI application whose uvicorn workers share the results of a coroutine.

    uvicorn --app-dir examples --workers 4 fastapi_app:app
    curl localhost:8000/report/sales

`shmcache destroy fastapi-example` frees the cache afterwards.
"""

import asyncio
import os
import time

from fastapi import FastAPI

from shmcache import Cache

app = FastAPI()
cache = Cache(os.environ.get("CACHE_NAME", "fastapi-example"), size="8MB")


# Of the requests that miss together, in whichever workers, one runs this and the rest await it.
@cache.memoize(ttl=300)
async def build_report(topic: str) -> dict[str, object]:
    await asyncio.sleep(0.2)  # Stands for a slow query.
    return {"topic": topic, "computed_by": os.getpid(), "computed_at": time.time()}


@app.get("/report/{topic}")
async def report(topic: str) -> dict[str, object]:
    return await build_report(topic)
