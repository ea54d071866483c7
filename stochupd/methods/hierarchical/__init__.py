"""Hierarchical updating of vibration records (Sedehi, Papadimitriou and Katafygiotis)."""

__all__: list[str] = []
