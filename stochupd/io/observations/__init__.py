"""Measurements, matched to a model's outputs."""
