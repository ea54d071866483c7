"""Ground motions, tables of observations and the Zarr store."""

__all__: list[str] = []
