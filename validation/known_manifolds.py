"""Problems whose manifolds are known, and their posterior moments by quadrature.

Each model has one output, measured many times. Its ``chart`` takes coordinates along the manifold
and the output's value to the parameters and the Jacobian determinant, so the quadrature is as
exact for a thin manifold as for a thick one, and shares nothing with the method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import stochupd
from stochupd.core.arrays import Array

_REPETITIONS = 200
_NODES = 40_000
_LEVELS = 31


@dataclass(frozen=True)
class Known:
    model: Callable[..., Array]
    #: Each parameter's entry in the campaign, as ``(family, low or mean, high or sd)``.
    priors: dict[str, tuple[str, float, float]]
    chart: Callable[..., tuple[list[Array], Array]]
    ranges: list[tuple[float, float]]
    value: float
    noise: float

    @property
    def dimension(self) -> int:
        return len(self.ranges)

    def observations(self) -> Array:
        return self.value + self.noise * np.random.default_rng(0).normal(size=(_REPETITIONS, 1))

    def campaign(self, **tables: Any) -> stochupd.Campaign:
        parameters = {
            name: {family: {"mean": a, "sd": b} if family == "normal" else [a, b]}
            for name, (family, a, b) in self.priors.items()
        }
        return stochupd.Campaign(
            **{
                "method": "manifold",
                "model": {"python": self.model, "vectorized": True},
                "parameters": parameters,
                "observations": {"values": self.observations()},
                **tables,
            }
        )

    def moments(self) -> tuple[Array, Array]:
        """The means and variances under Eq. 1, by the midpoint rule."""
        observed = self.observations()
        count = round(_NODES ** (1 / self.dimension))
        axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in self.ranges]
        offsets = observed.std() / _REPETITIONS**0.5 * np.linspace(-6, 6, _LEVELS)
        *along, offset = (grid.ravel() for grid in np.meshgrid(*axes, offsets))
        parameters, weights = self.chart(*along, observed.mean() + offset)
        weights = weights * (1 + offset**2 / observed.var()) ** (-(_REPETITIONS - 1) / 2)
        for values, (family, a, b) in zip(parameters, self.priors.values(), strict=True):
            prior = {
                "uniform": stats.uniform(a, b - a),
                "loguniform": stats.loguniform(a, b),
                "normal": stats.norm(a, b),
            }[family]
            weights = weights * prior.pdf(values)
        means = np.average(parameters, axis=1, weights=weights)
        return means, np.average(np.square(parameters - means[:, None]), axis=1, weights=weights)


def _frequency(mass: Array, stiffness: Array) -> Array:
    return np.sqrt(stiffness / mass) / (2 * np.pi)


def _line_chart(mass: Array, frequency: Array) -> tuple[list[Array], Array]:
    return [mass, mass * (2 * np.pi * frequency) ** 2], mass * frequency


def _circle(x: Array, y: Array) -> Array:
    return np.hypot(x - 2, y - 3)


def _circle_chart(angle: Array, radius: Array) -> tuple[list[Array], Array]:
    return [2 + radius * np.cos(angle), 3 + radius * np.sin(angle)], radius


def _saddle(x: Array, y: Array, z: Array) -> Array:
    return z - (x - 1.7) ** 2 + np.sin(2 * y)


def _saddle_chart(x: Array, y: Array, level: Array) -> tuple[list[Array], Array]:
    return [x, y, level + (x - 1.7) ** 2 - np.sin(2 * y)], np.ones_like(x)


def _sphere(x: Array, y: Array, z: Array) -> Array:
    return (x - 2) ** 2 + (y - 3) ** 2 + (z - 4) ** 2


def _sphere_chart(angle: Array, height: Array, square: Array) -> tuple[list[Array], Array]:
    radius = np.sqrt(square)
    ring = radius * np.sqrt(1 - height**2)
    return [2 + ring * np.cos(angle), 3 + ring * np.sin(angle), 4 + radius * height], radius


def _springs(k1: Array, k2: Array, k3: Array, k4: Array) -> Array:
    """Two springs in series, twice, side by side."""
    return k1 * k2 / (k1 + k2) + k3 * k4 / (k3 + k4)


def _springs_chart(k1: Array, k2: Array, k3: Array, total: Array) -> tuple[list[Array], Array]:
    rest = total - k1 * k2 / (k1 + k2)
    k4 = rest * k3 / (k3 - rest)
    return [k1, k2, k3, k4], np.square(k4 / rest)


_TURN = (0.0, 2 * np.pi)
KNOWN = {
    "mass-stiffness line": Known(
        _frequency,
        {"mass": ("uniform", 500, 2000), "stiffness": ("uniform", 1e5, 6e5)},
        _line_chart,
        [(500, 2000)],
        value=3.0,
        noise=0.03,
    ),
    "circle": Known(
        _circle,
        {"x": ("normal", 2.5, 1.0), "y": ("uniform", 1, 5)},
        _circle_chart,
        [_TURN],
        value=1.0,
        noise=0.05,
    ),
    "curved surface": Known(
        _saddle,
        {"x": ("uniform", 1, 3), "y": ("uniform", 1, 3), "z": ("uniform", 1, 4)},
        _saddle_chart,
        [(1, 3), (1, 3)],
        value=2.0,
        noise=0.05,
    ),
    "sphere": Known(
        _sphere,
        {"x": ("normal", 2.5, 1.0), "y": ("uniform", 1.5, 4.5), "z": ("uniform", 2.5, 5.5)},
        _sphere_chart,
        [_TURN, (-1, 1)],
        value=1.0,
        noise=0.05,
    ),
    "four springs": Known(
        _springs,
        {f"k{n}": ("uniform", 1e6, 3e6) for n in range(1, 5)},
        _springs_chart,
        [(1e6, 3e6)] * 3,
        value=1.8e6,
        noise=2e4,
    ),
}
