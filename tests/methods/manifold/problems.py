"""Small campaigns for the tests of the manifold method."""

import numpy as np

import stochupd

SQUARE = {"a": {"uniform": [1, 3]}, "b": {"uniform": [1, 3]}}


def noisy(values, sd, tests=100):
    return values + sd * np.random.default_rng(0).normal(size=(tests, np.size(values)))


def campaign(function, observed, parameters=SQUARE, model=(), **tables):
    return stochupd.Campaign(
        method="manifold",
        model={"python": function, "vectorized": True, **dict(model)},
        parameters=parameters,
        observations=observed if isinstance(observed, dict) else {"values": observed},
        **tables,
    )


def said(summary, words):
    return any(words in line for line in summary["notes"] + summary["warnings"])
