"""From simulated and observed outputs to log-likelihoods. Arrays in, arrays out."""
