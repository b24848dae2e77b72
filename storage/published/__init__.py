"""DuckDB as users see it: the tables, publishing them, and queries."""
