"""What is known of pydantic's classes. It is never imported: until it is, none of them exists."""

import sys
from functools import partial
from typing import Any

from shmcache.codec._forms import Form, Layout

FIELDS_SET = "__pydantic_fields_set__"
# The bases of `HttpUrl`, `PostgresDsn`, `SecretStr` and their like, which each hold one value.
_WRAPPERS = (
    ("pydantic.networks", "_BaseUrl"),
    ("pydantic.networks", "_BaseMultiHostUrl"),
    ("pydantic.types", "_SecretBase"),
)


def _loaded(module: str, name: str) -> object:
    return getattr(sys.modules.get(module), "__dict__", {}).get(name)


def is_model(cls: type) -> bool:
    return _loaded("pydantic.main", "BaseModel") in cls.__mro__[1:]


def is_wrapper(cls: type) -> bool:
    return any(_loaded(*base) in cls.__mro__[1:] for base in _WRAPPERS)


def traits(model: Any) -> tuple[str, ...]:
    """What an instance holds besides its fields."""
    allows_extra = model.model_config.get("extra") == "allow"
    return *sorted(model.__private_attributes__), *["extra"] * allows_extra


def url_form(cls: type) -> Form | None:
    if all(cls is not _loaded("pydantic_core", name) for name in ("Url", "MultiHostUrl")):
        return None
    form = Form("url", Layout.PARTS, part_types=(str,))
    return form._replace(split=lambda url: (str(url),), join=partial(_join_url, cls))


def _join_url(cls: Any, text: str) -> object:
    url = cls(text)
    return url if str(url) == text else cls(text, preserve_empty_path=True)
