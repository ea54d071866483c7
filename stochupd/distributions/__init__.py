"""Priors, staircase densities, copulas and joint distributions. Arrays in, arrays out."""

__all__: list[str] = []
