"""From the tables, columns and matrices that users have to an array of numbers. It imports none of their libraries."""

import datetime
import math
from numbers import Integral, Number
from typing import Any

import numpy as np

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def is_missing(entry: object) -> bool:
    return entry is None or type(entry).__name__ in ("NAType", "NaTType")  # pandas' own


def _in_seconds(times: np.ndarray) -> np.ndarray:
    """Dates count from 1970. So the numbers do not depend on the unit that a table happens to keep."""
    if times.dtype.kind == "M":
        times = times.astype("datetime64[us]") - np.datetime64(0, "us")
    return np.asarray(times / np.timedelta64(1, "s"))


def _as_float(entry: Any) -> float:
    entry = getattr(entry, "start_time", entry)  # of a period, such as a month
    if is_missing(entry):
        return math.nan
    if isinstance(entry, datetime.datetime) and entry.tzinfo is not None:
        return entry.timestamp()
    if isinstance(entry, datetime.date | np.datetime64):
        return float(_in_seconds(np.asarray(np.datetime64(entry))))
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return float(entry / np.timedelta64(1, "s"))
    if isinstance(entry, Number | np.bool_):
        return float(entry)  # type: ignore[arg-type]
    raise TypeError("not every entry is a number")


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Nullable columns of pandas, Polars and Arrow come as objects, and so do tables with dates."""
    entries = array.ravel().tolist()
    if entries and all(isinstance(entry, list | np.ndarray) for entry in entries):  # a column of lists
        return np.stack([as_numbers(entry) for entry in entries]).reshape(*array.shape, -1)
    if all(isinstance(entry, Integral | np.bool_) and not isinstance(entry, _TIMES) for entry in entries):
        return np.array(entries, dtype=np.int64).reshape(array.shape)
    return np.array([_as_float(entry) for entry in entries]).reshape(array.shape)


def as_numbers(value: Any) -> np.ndarray:
    """A dense array in which missing entries are NaN, and dates and durations are seconds."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, math.nan, as_numbers(value.data).astype(np.float64))
    if hasattr(value, "toarray"):  # a sparse matrix of scipy
        return value.toarray()
    if hasattr(value, "column_names"):  # Arrow cannot join a column of dates with one of numbers
        return np.stack([as_numbers(column) for column in value.columns], axis=1)
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        return _in_seconds(array)
    return _from_objects(array) if array.dtype == object else array
