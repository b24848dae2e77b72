"""Tables of crystals: CSV, workbooks and Parquet."""
