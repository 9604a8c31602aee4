"""Tiled's reader of tables in SQLite, mended. Importing this imports Tiled's server."""

from contextlib import closing

import pandas
import pyarrow
from tiled.adapters.sql import SQLAdapter


class SQLiteTable(SQLAdapter):
    """Reads a table in one batch.

    Tiled's driver guesses each column's type from the first 1,024 rows. SQLite stores NaN as
    NULL, so a scalar that starts with that many NaNs would make the whole stream unreadable.
    """

    def read(self, fields: list[str] | None = None) -> pandas.DataFrame:
        schema = self.structure().arrow_schema_decoded
        schema = pyarrow.schema([schema.field(name) for name in fields or schema.names])
        columns = ", ".join(f'"{name}"' for name in schema.names)
        rows = f'FROM "{self.table_name}" WHERE _dataset_id = {int(self.dataset_id)}'
        # Not with `sqlite3`: two copies of SQLite in one process break each other's file locks.
        with closing(self.storage.connect()) as connection:
            with connection.cursor() as cursor:
                cursor.execute(f"SELECT count(*) {rows}")
                (count,) = cursor.fetchone()
            with connection.cursor() as cursor:
                cursor.adbc_statement.set_options(
                    **{"adbc.sqlite.query.batch_rows": str(count + 1)}
                )
                cursor.execute(f"SELECT {columns} {rows} ORDER BY rowid")
                table = cursor.fetch_arrow_table()
            connection.commit()
        return table.rename_columns(schema.names).cast(schema).to_pandas()

    def read_partition(self, partition: int, fields: list[str] | None = None) -> pandas.DataFrame:
        return self.read(fields)  # a stream's table has one partition
