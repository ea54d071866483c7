"""A result pushed through a model."""
