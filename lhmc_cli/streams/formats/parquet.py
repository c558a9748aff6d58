"""Parquet, through pyarrow."""

from lhmc_cli.streams.options import check_width
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Table, as_column, unique_names


def matches(source: Source) -> bool:
    return source.head.startswith(b"PAR1\x15")


def read(source: Source) -> Table:
    parquet = source.library("pyarrow.parquet", "a Parquet file")
    import pyarrow

    try:
        file = parquet.ParquetFile(source.seekable())
        about = file.metadata
        check_width(source.name, about.num_columns)
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        cells = sum(own.column(j).num_values for own in groups for j in range(own.num_columns))
        source.check_size(max(8 * cells, sum(own.total_byte_size for own in groups)))
        data = file.read(use_threads=False)
    except (pyarrow.ArrowException, OSError):
        raise source.damaged("Parquet") from None
    columns = {}
    for name, column in zip(unique_names(data.column_names), data.columns, strict=True):
        name = "index" if name == "__index_level_0__" else name  # as pandas stores it
        columns[name] = as_column(column.to_numpy(), name, source.name)
    return Table(source.name, columns)
