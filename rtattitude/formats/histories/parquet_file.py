"""A history as Parquet."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from rtattitude.extras import needed
from rtattitude.formats.histories.columns import SIGMAS, VERSION, About, Q, Rows

_GROUP_ROWS = 200_000


class ParquetWriter:
    def __init__(self, file: BinaryIO, about: About) -> None:
        self._arrow, self._parquet = (
            needed(each, "Parquet") for each in ("pyarrow", "pyarrow.parquet")
        )
        self._file, self._waiting = file, list[Any]()
        self._writer: Any = None
        self._metadata = {
            "rtattitude.version": str(VERSION),
            "rtattitude.vehicle": about.vehicle,
            "rtattitude.frame": about.frame or "body",
            "rtattitude.method": about.method,
        }

    def add(self, rows: Rows) -> None:
        self._waiting.append(self._arrow.table(rows, metadata=self._metadata))
        if sum(map(len, self._waiting)) >= _GROUP_ROWS:
            self._write()

    def finish(self) -> None:
        if self._waiting:
            self._write()
        self._writer.close()

    def _write(self) -> None:
        waiting, self._waiting = self._waiting, []
        table = self._arrow.concat_tables(waiting)
        # Floats seldom repeat, so a dictionary would only cost time.
        self._writer = self._writer or self._parquet.ParquetWriter(
            self._file, table.schema, use_dictionary=False, write_statistics=["t_ns"]
        )
        self._writer.write_table(table)


def read_parquet(path: Path) -> Iterator[Rows]:
    with needed("pyarrow.parquet", "Parquet").ParquetFile(path) as file:
        names = ["t_ns", *Q, *(name for name in SIGMAS if name in file.schema_arrow.names)]
        for batch in file.iter_batches(columns=names):
            yield {name: batch[name].to_numpy(zero_copy_only=False) for name in names}
