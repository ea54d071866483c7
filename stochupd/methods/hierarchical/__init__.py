"""Hierarchical updating of vibration records (Sedehi, Papadimitriou and Katafygiotis)."""
