"""A Python function as a simulator."""
