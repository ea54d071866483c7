"""Ground motions, tables of observations and the Zarr store."""
