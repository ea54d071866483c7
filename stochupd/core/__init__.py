"""What every layer shares: errors, limits, random streams, compilation, campaign tables."""
