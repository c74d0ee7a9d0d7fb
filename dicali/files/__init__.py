"""Labelled arrays and files: xarray and dask; netCDF, Zarr and CSV."""
