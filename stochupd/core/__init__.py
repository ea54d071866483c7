"""What every layer shares: errors, array types, random streams, compilation, campaign tables."""

__all__: list[str] = []
