"""The numerical engines: TMCMC, least squares and surrogates. Arrays in, arrays out."""
