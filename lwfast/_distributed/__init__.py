"""The work behind `lwfast.dask`. Importing these modules needs Dask."""
