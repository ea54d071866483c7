"""Where tasks run: in the process, on local Dask workers, or on SLURM."""
