"""The tables of each method."""

__all__: list[str] = []
