"""How the runs of a model are spent: on the sampler, on a surrogate, or on one best fit."""
