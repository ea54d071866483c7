"""Ground motions, in the networks' formats or as plain tables."""
