"""Priors, staircase densities, copulas and joint distributions. Arrays in, arrays out."""
