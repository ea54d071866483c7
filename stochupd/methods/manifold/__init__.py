"""Identifiability and the tangential-projection algorithm (Katafygiotis and Lam 2002)."""

__all__: list[str] = []
