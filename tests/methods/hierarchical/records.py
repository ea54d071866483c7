"""Oscillator records made by SciPy, so that they owe nothing to our own simulator."""

import numpy as np
from scipy import signal

DT = 0.02


def displacement(excitation, dt, frequency, damping=0.04, u0=0.0, v0=0.0):
    """Relative displacement under a base acceleration that is linear between its points."""
    circular = 2 * np.pi * frequency
    system = ([[0, 1], [-(circular**2), -2 * damping * circular]], [[0], [-1]], [[1, 0]], [[0]])
    return signal.lsim(system, excitation, dt * np.arange(len(excitation)), [u0, v0])[1]


def record(frequency, points=300, dt=DT, seed=0, noise=0.02, damping=0.04):
    """``(time, 2)``: the excitation and the noisy response, which starts in motion."""
    rng = np.random.default_rng(seed)
    excitation = rng.standard_normal(points)
    response = displacement(excitation, dt, frequency, damping, 0.004, -0.05)
    response += noise * response.std() * rng.standard_normal(points)
    return np.column_stack([excitation, response])


def long_record(frequencies, points=300, **options):
    return np.vstack([record(f, points, seed=i, **options) for i, f in enumerate(frequencies)])


def campaign_tables(observations, **changes):
    return {
        "method": "hierarchical",
        "model": {"builtin": "oscillator", "response": {"quantity": "displacement"}},
        "parameters": {"frequency": {"uniform": [1, 4], "start": 2}, "damping": 0.04},
        "observations": observations,
        "searches": 0,
        **changes,
    }


def in_columns(values, **keys):
    return {"values": values, "excitation": 1, "columns": 2, "dt": DT, **keys}


def write(path, values, header="base,displacement"):
    np.savetxt(path, values, delimiter=",", header=header, comments="")
    return str(path)
