"""Transitional Markov chain Monte Carlo."""
