"""Copula families."""
