"""The updating methods. Each folder holds all of one: its tables, its study and its sentences."""

METHODS = ("distribution", "parameters", "hierarchical", "manifold")
