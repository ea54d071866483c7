"""Copula families. Each is a module that registers itself in `family.COPULA_FAMILIES`."""
