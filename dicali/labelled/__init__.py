"""Calibrate xarray objects cell by cell, lazily under dask.

``inputs`` uses ``matching`` to work out what the two inputs mean, without reading their values.
``chunks`` then runs ``adjusting`` over blocks of cells. ``calibrate`` and ``map`` are the entry
points, and ``variables`` and ``together`` take a Dataset one variable at a time.
"""
