"""Running work on Dask workers that share no file system with the caller."""
