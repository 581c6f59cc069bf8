"""Values in the shapes that programs cache. Each function makes one, the same on every call."""

import collections
import dataclasses
import enum
import importlib.util
import json
import random
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

Maker = Callable[[random.Random], Any]
_MAKERS: dict[str, Maker] = {}
_WORDS = "alder birch cedar elm fir hazel larch maple oak pine rowan spruce willow yew".split()  # noqa: SIM905
_START = datetime(2026, 3, 1, tzinfo=UTC)


class Status(enum.Enum):
    OPEN = "open"
    PAID = "paid"
    SHIPPED = "shipped"


class Row(NamedTuple):
    id: int
    name: str
    price: float
    in_stock: bool


@dataclasses.dataclass
class User:
    id: int
    name: str
    email: str
    roles: list[str]
    active: bool = True


@dataclasses.dataclass(frozen=True, slots=True)
class Line:
    sku: str
    quantity: int
    price: Decimal


@dataclasses.dataclass
class Order:
    id: UUID
    status: Status
    placed: datetime
    lines: list[Line]


def shapes() -> dict[str, Any]:
    """Those that need numpy or pydantic are left out if it is missing."""
    return {label: make(random.Random(1)) for label, make in _MAKERS.items()}


def unfavourable() -> dict[str, Any]:
    """Values that suit pickle better: it stores a repeated object once, and we each time."""
    rng = random.Random(1)
    author = {"login": _text(rng, 1), "bio": _text(rng, 30), "teams": rng.sample(_WORDS, 5)}
    return {
        "100 rows that share one dict": [{"id": n, "author": author} for n in range(100)],
        "100 paths": [Path("/srv", _text(rng, 1), f"{n}.png") for n in range(100)],
        "100 numbers of 100 bits": [rng.getrandbits(100) for _ in range(100)],
    }


def _shape(label: str) -> Callable[[Maker], Maker]:
    return lambda make: _MAKERS.setdefault(label, make)


def _text(rng: random.Random, words: int) -> str:
    return " ".join(rng.choices(_WORDS, k=words))


def _moment(rng: random.Random) -> datetime:
    return _START + timedelta(seconds=rng.uniform(0, 1e7))


def _money(rng: random.Random) -> Decimal:
    return Decimal(rng.randrange(100, 100_000)) / 100


def _uuid(rng: random.Random) -> UUID:
    return UUID(int=rng.getrandbits(128), version=4)


def _user(rng: random.Random) -> User:
    number = rng.randrange(10**6)
    return User(number, _text(rng, 2), f"user{number}@example.org", rng.sample(_WORDS, 2))


_shape("a small dict with a tuple")(lambda _: {"name": "Ada", "roles": ("admin",)})
_shape("a 3-tuple")(lambda _: (1, "a", 2.5))


@_shape("100 rows as 4-tuples")
def _rows(rng: random.Random) -> list[tuple[int, str, float, bool]]:
    return [(1000 + n, _text(rng, 2), rng.uniform(1, 500), n % 3 > 0) for n in range(100)]


@_shape("100 dicts with a UUID, a Decimal, a datetime and a tuple")
def _payments(rng: random.Random) -> list[dict[str, Any]]:
    return [
        {"id": _uuid(rng), "total": _money(rng), "at": _moment(rng), "tags": (_text(rng, 1), n)}
        for n in range(100)
    ]


_shape("a dict with 100 int keys")(lambda rng: {1000 + n: _text(rng, 2) for n in range(100)})
_shape("a set of 100 ints")(lambda rng: set(rng.sample(range(10**6), 100)))
_shape("1,000 floats")(lambda rng: [rng.random() for _ in range(1000)])
_shape("200 short strings")(lambda rng: [_text(rng, 3) for _ in range(200)])


@_shape("a JSON response of 20 nested items")
def _response(rng: random.Random) -> Any:
    def item(number: int) -> dict[str, Any]:
        return {
            "id": 5000 + number,
            "title": _text(rng, 5),
            "state": rng.choice(["open", "closed"]),
            "author": {"login": _text(rng, 1), "id": rng.randrange(10**6), "admin": False},
            "labels": rng.sample(_WORDS, 3),
            "score": rng.random(),
            "closed_at": None,
        }

    return json.loads(json.dumps({"total": 20, "next": None, "items": list(map(item, range(20)))}))


@_shape("a 20 KB page with its status and headers")
def _page(rng: random.Random) -> Any:
    headers = [("Content-Type", "text/html; charset=utf-8"), ("ETag", _uuid(rng).hex)]
    return 200, headers, f"<html>{_text(rng, 3500)}</html>".encode()


@_shape("50 translations, not ASCII")
def _translations(rng: random.Random) -> dict[str, str]:
    words = ["größe", "déjà", "настройки", "設定", "añadir", "menu"]
    return {f"label.{n}": " ".join(rng.choices(words, k=3)) for n in range(50)}


@_shape("a session with a zoned datetime")
def _session(rng: random.Random) -> dict[str, Any]:
    seen = _moment(rng).astimezone(ZoneInfo("Europe/Paris"))
    return {
        "user": _uuid(rng),
        "seen": seen,
        "scopes": {"read", "write"},
        "csrf": rng.randbytes(32),
    }


@_shape("365 days with a number each")
def _series(rng: random.Random) -> list[tuple[date, float]]:
    return [(_START.date() + timedelta(day), rng.random()) for day in range(365)]


_shape("a dataclass")(_user)
_shape("100 dataclasses")(lambda rng: [_user(rng) for _ in range(100)])
_shape("100 named tuples")(lambda rng: [Row(*row) for row in _rows(rng)])
_shape("an enum")(lambda _: Status.PAID)
_shape("a Counter of 100 words")(
    lambda rng: collections.Counter({f"{_text(rng, 1)}{n}": rng.randrange(999) for n in range(100)})
)


@_shape("an order: nested dataclasses with an enum")
def _order(rng: random.Random) -> Order:
    lines = [Line(f"SKU-{n:05}", rng.randrange(1, 9), _money(rng)) for n in range(5)]
    return Order(_uuid(rng), Status.PAID, _moment(rng), lines)


if importlib.util.find_spec("pydantic"):
    import pydantic

    class Address(pydantic.BaseModel):
        street: str
        city: str

    class Customer(pydantic.BaseModel):
        id: int
        name: str
        joined: datetime
        address: Address
        tags: list[str] = []

    @_shape("a nested pydantic model")
    def _customer(rng: random.Random) -> Customer:
        address = {"street": _text(rng, 3), "city": _text(rng, 1)}
        fields = {"id": 7, "name": _text(rng, 2), "joined": "2026-03-01T10:00:00Z"}
        return Customer.model_validate({**fields, "address": address})


if importlib.util.find_spec("numpy"):
    import numpy

    @_shape("an embedding: 768 float32")
    def _embedding(rng: random.Random) -> Any:
        return numpy.array([rng.random() for _ in range(768)], "float32")
