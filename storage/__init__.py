"""Where data comes from and lies: sources, readers, shards, the model registry, DuckDB."""
