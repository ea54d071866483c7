"""Figures and the HTML page, made from a store alone."""

__all__: list[str] = []
