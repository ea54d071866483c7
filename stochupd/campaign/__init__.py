"""The tables that methods share, turned into experiments, a simulator and a prior."""
