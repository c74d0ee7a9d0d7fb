"""Run a function over blocks of cells, with dask or without.

``sizes`` chooses the chunks, ``operands`` hands them to ``xarray.apply_ufunc``, and the function
receives each input as one of ``blocks``.
"""
