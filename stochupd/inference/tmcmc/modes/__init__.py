"""The search for modes that tempering has lost, and their return to the population."""
