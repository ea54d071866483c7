"""Method "parameters": the unknown parameters of one structure, and the evidence of its model."""

__all__: list[str] = []
