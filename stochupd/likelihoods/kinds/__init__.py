"""The kinds of likelihood for one structure. Each module registers a ``Misfit``."""
