"""The true date classes. freezegun swaps its own for them in every module, this package's too."""

import datetime
from typing import Any


def _true(cls: type) -> Any:
    return next(each for each in cls.__mro__ if each.__module__ == "datetime")


class Real:
    """A class's attributes are left alone."""

    Date: type[datetime.date] = _true(datetime.date)
    DateTime: type[datetime.datetime] = _true(datetime.datetime)


def real_class(cls: type) -> type:
    """The class that one of freezegun's stands for, and any other itself."""
    is_fake = cls.__module__ == "freezegun.api" and issubclass(cls, Real.Date)
    return _true(cls) if is_fake else cls
