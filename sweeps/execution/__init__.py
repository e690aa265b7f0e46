"""Running a study's blocks on a Dask cluster."""
