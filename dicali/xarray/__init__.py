"""Calibrate xarray objects cell by cell, lazily under dask.

``inputs`` uses ``matching`` to work out what the two inputs mean, without reading their values,
and ``checking`` to compare a sample of each. ``chunks`` then runs ``adjusting`` over blocks of
cells. ``calibrate`` and ``map`` are the entry points, and ``variables`` takes a Dataset one
variable at a time.
"""
