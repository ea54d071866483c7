"""From simulated and observed outputs to log-likelihoods. Arrays in, arrays out."""

__all__: list[str] = []
