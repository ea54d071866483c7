"""Transitional Markov chain Monte Carlo. Arrays in, arrays out."""
