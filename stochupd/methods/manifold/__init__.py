"""Identifiability and the tangential-projection algorithm (Katafygiotis and Lam 2002)."""
