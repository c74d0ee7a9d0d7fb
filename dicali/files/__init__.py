"""netCDF, Zarr and CSV, in and out."""
