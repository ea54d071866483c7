"""The Zarr store: reading, writing, checkpoints and the layout of its groups."""
