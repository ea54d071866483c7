"""Campaigns on SLURM: batch scripts, the record of a store's jobs, and the two worker pools."""
