"""The ``[model]`` table of each kind of model."""

__all__: list[str] = []
