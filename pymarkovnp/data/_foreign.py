"""Objects of Polars, Arrow and Dask. None of those libraries is imported unless it made the object."""

import sys
from typing import Any

import pandas as pd


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def is_foreign_table(data: Any) -> bool:
    """Whether `data` is one whole table of Polars or Arrow."""
    is_table = type(data).__name__ in ("DataFrame", "LazyFrame", "Table", "RecordBatch")
    return is_table and _library(data) in ("polars", "pyarrow")


def is_dask(data: Any) -> bool:
    """Whether `data` is a Dask DataFrame."""
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def _from_arrow(array: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_integer(array.type) and array.null_count:  # floats would round large ids
        return array.to_pandas(types_mapper=pd.ArrowDtype).convert_dtypes(dtype_backend="numpy_nullable")
    return array.to_pandas(date_as_object=False)


def _from_polars(series: Any) -> pd.Series:
    """Goes through NumPy, since Polars's own `to_pandas` needs pyarrow."""
    import polars as pl

    if series.dtype == pl.Enum:
        values = pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    elif series.dtype.is_integer() and series.null_count():
        values = pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    elif zone := getattr(series.dtype, "time_zone", None):
        values = pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone)
    elif series.dtype.is_nested():
        values = series.to_list()
    else:
        values = series.to_numpy()
    return pd.Series(values, name=series.name or None)


def to_pandas(data: Any) -> Any:
    """A table or a column of Polars or Arrow as a DataFrame or a Series; anything else as it is."""
    library = _library(data)
    kind = type(data).__name__
    if library == "polars" and kind == "Series":
        return _from_polars(data)
    if library == "polars" and is_foreign_table(data):
        table = data.lazy().collect()
        return pd.DataFrame({column.name: _from_polars(column) for column in table.get_columns()})
    if library == "pyarrow" and kind.endswith("Array"):
        return _from_arrow(data)
    if library == "pyarrow" and (is_foreign_table(data) or hasattr(data, "read_all")):
        table = data if is_foreign_table(data) else data.read_all()
        frame = pd.DataFrame(dict(enumerate(map(_from_arrow, table.columns))))
        return frame.set_axis(table.schema.names, axis=1)
    return data
