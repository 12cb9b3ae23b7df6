"""From CSV, Excel and Parquet files to blocks of cells and numbers."""
