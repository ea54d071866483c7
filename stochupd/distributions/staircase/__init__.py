"""Staircase densities, their moments and their two solvers."""
