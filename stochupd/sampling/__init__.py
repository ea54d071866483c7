"""Transitional Markov chain Monte Carlo. Arrays in, arrays out."""

__all__: list[str] = []
