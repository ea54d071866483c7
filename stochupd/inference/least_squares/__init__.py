"""Bounded nonlinear least squares, with its derivatives and the Laplace approximation."""
