"""All that tells one pandas object from another, as simpler objects. pandas is never imported."""

import sys
from typing import Any


def pandas_parts(value: Any) -> tuple[object, ...] | None:
    """None unless its class is one of pandas's own that holds data."""
    pandas, kind = sys.modules.get("pandas"), type(value)
    if pandas is None or kind.__module__.partition(".")[0] != "pandas":
        return None
    if kind is pandas.DataFrame:
        return (
            value.columns,
            value.index,
            [column.array for _, column in value.items()],
            value.attrs,
        )
    if kind is pandas.Series:
        return value.name, value.index, value.array, value.attrs
    if kind is pandas.MultiIndex:
        return (*map(value.get_level_values, range(value.nlevels)),)
    if kind is pandas.RangeIndex:
        return value.name, range(value.start, value.stop, value.step)
    if isinstance(value, pandas.Index):
        return value.name, value.array, getattr(value, "freqstr", None)
    if kind is pandas.Categorical:
        return value.categories, value.ordered, value.codes
    if isinstance(value, pandas.api.extensions.ExtensionArray):
        return repr(value.dtype), _content(pandas, value)
    if kind is pandas.Timestamp:
        return value.asm8, value.isoformat(), value.fold, str(value.tz)
    if kind is pandas.Timedelta:
        return (value.asm8,)
    if kind is pandas.Period:
        return value.ordinal, value.freqstr
    if kind is pandas.Interval:
        return value.left, value.right, value.closed
    return () if value is pandas.NaT or value is pandas.NA else None


def _content(pandas: Any, array: Any) -> object:
    """As a numpy array where one holds it exactly, which is far quicker to digest."""
    if isinstance(array, pandas.arrays.DatetimeArray | pandas.arrays.TimedeltaArray):
        return array.asi8
    if isinstance(array, pandas.arrays.NumpyExtensionArray):
        return array.to_numpy(na_value=pandas.api.extensions.no_default)
    return array.tolist()
