"""The tables of each method."""
