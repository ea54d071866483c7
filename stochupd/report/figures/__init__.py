"""The figures. Each is drawn from a store alone."""
