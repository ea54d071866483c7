"""A timber joist on two supports. Put your own model in its place."""

import math

SPAN, WIDTH, DEPTH = 3.6, 0.045, 0.195  # m
LOAD = 2000.0  # N, at midspan


def simulate(modulus, density):
    """One specimen: ``modulus`` in GPa, ``density`` in kg/m³.

    There is an argument for each name under [parameters]. The keys of the result are the names of
    the columns in specimens.csv.
    """
    rigidity = modulus * 1e9 * WIDTH * DEPTH**3 / 12
    mass_per_metre = density * WIDTH * DEPTH
    return {
        "frequency": math.pi / (2 * SPAN**2) * math.sqrt(rigidity / mass_per_metre),  # Hz
        "deflection": 1000 * LOAD * SPAN**3 / (48 * rigidity),  # mm
    }
