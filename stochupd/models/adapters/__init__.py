"""Users' own models as simulators."""
