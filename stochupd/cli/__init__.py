"""The command line: arguments in, text out, no numerics."""

__all__: list[str] = []
