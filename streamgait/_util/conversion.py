"""Converts a caller's NumPy arrays, pandas objects and lists to floats, with NaN where missing."""

import sys
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamgait.errors import DataError

MAX_RESOLUTION_S = 0.02
"""The coarsest resolution that times may have. A coarser one cannot tell samples at 50 Hz apart."""
SECOND = np.timedelta64(1, "s")
FLOAT32_TIMES_ADVICE = (
    "keep them as float64 from their source on, or subtract the first one beforehand"
)
"""The advice in errors about times that have lost their digits in float32."""


def as_floats(values: object) -> NDArray[np.float64]:
    """The values as a contiguous, writable float64 array.

    All input gets this one array type, so that numba compiles no kernel twice.
    """
    array = values if type(values) is np.ndarray else as_array(values)
    if array.dtype.kind in "OcmM":
        array = as_array(array)
        if array.dtype.kind == "c":
            raise DataError("samples must be real numbers; pass the real part, or the magnitude")
        if array.dtype.kind in "mM":
            raise DataError("samples must be numbers, not times; pass those as times_s")
    try:
        floats = np.ascontiguousarray(array, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"samples must be numbers: {error}; convert or leave out the rest"
        ) from error
    return floats if floats.flags.writeable else floats.copy()


def as_seconds(times: object) -> NDArray[np.float64]:
    """Times as float64 seconds. Numbers are taken to be seconds, and dates count from 1970."""
    if type(times) is np.ndarray and times.dtype == np.float64:
        return as_floats(times)
    array = as_array(times)
    if array.dtype.kind in "mM":
        return _seconds_since(array, np.zeros((), array.dtype))
    if (resolution_s := resolution(array)) > MAX_RESOLUTION_S:
        raise DataError(
            f"as {array.dtype}, these times can only advance in steps of {resolution_s:g} s; "
            + FLOAT32_TIMES_ADVICE
        )
    return as_floats(array)


def elapsed_s(dates: NDArray[Any]) -> NDArray[np.float64]:
    """Dates or durations as seconds since the first valid one, so that no precision is lost."""
    known = dates[~np.isnat(dates)]
    return _seconds_since(dates, known[0] if len(known) else np.zeros((), dates.dtype))


def resolution(array: NDArray[Any]) -> float:
    """The spacing of a float32 or float16 array's type at its largest value. 0 for other types."""
    if array.dtype.kind != "f" or array.dtype.itemsize >= 8:
        return 0.0
    return float(np.spacing(np.abs(array[np.isfinite(array)]).max(initial=0)))


def as_array(values: Any) -> NDArray[Any]:
    """A plain array, with NaN or NaT for what is masked or missing, and with dates in UTC."""
    if isinstance(values, np.ma.MaskedArray):
        return _unmasked(values)
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        return np.asarray(values, "datetime64[ns]")
    try:
        if isinstance(values, list | tuple) and np.ma.MaskedArray in map(type, values):
            values = [as_array(row) for row in values]
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise DataError(
            "samples must be numbers in rows of one length; fill up with NaN"
        ) from error
    return _from_objects(array) if array.dtype.kind == "O" else array


def _unmasked(values: "np.ma.MaskedArray[Any, Any]") -> NDArray[Any]:
    data, hidden = np.asarray(values.data), values.mask
    if data.dtype.kind in "mM":
        return np.where(hidden, np.array("NaT", data.dtype), data)
    if data.dtype.kind in "biufc":
        return np.where(hidden, np.nan, data)
    return data if data.dtype.names else _from_objects(np.where(hidden, np.array(None), data))


def _from_objects(array: NDArray[Any]) -> NDArray[Any]:
    """Convert an object array of dates or durations to NumPy's types, and pandas' NA to None."""
    if pandas := sys.modules.get("pandas"):  # If pandas is not loaded, there can be no NA.
        array = np.where(pandas.isna(array), np.array(None), array)
    first = next((item for item in array.flat if item is not None), None)
    try:
        if isinstance(first, datetime | np.datetime64):
            dates = np.array([_in_utc(item) for item in array.flat], "datetime64[ns]")
            return dates.reshape(array.shape)
        if isinstance(first, timedelta | np.timedelta64):
            return array.astype("timedelta64[ns]")
    except (TypeError, ValueError):
        pass  # A mix of times and other values is refused later, by `as_floats`.
    return array


def _in_utc(item: object) -> object:
    if isinstance(item, datetime) and item.tzinfo:
        return item.astimezone(UTC).replace(tzinfo=None)
    return item


def _seconds_since(dates: NDArray[Any], start: Any) -> NDArray[np.float64]:
    try:
        return as_floats((dates - start) / SECOND)
    except TypeError as error:
        raise DataError(
            f"times as {dates.dtype} have no length in seconds; use ns or us"
        ) from error
