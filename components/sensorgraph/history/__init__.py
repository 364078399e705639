"""Keep collected rows: first in a SQLite journal, and then in Parquet files."""
