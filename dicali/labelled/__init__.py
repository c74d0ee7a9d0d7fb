"""Calibrate xarray objects cell by cell, lazily under dask."""
