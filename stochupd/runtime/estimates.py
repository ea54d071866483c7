"""The figures that the summary gives for each inferred quantity."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from stochupd.core.arrays import Array

_GRID = 512


def weighted_quantiles(values: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Quantiles of ``values`` ``(n,)``, each of which stands at the middle of its weight."""
    order = np.argsort(values)
    mass = weights[order] / weights.sum()
    return np.interp(levels, np.cumsum(mass) - mass / 2, values[order])


def most_probable_value(values: Array, weights: Array) -> float:
    """The peak of a Gaussian kernel density estimate, with Silverman's bandwidth."""
    lowest, first, third, highest = weighted_quantiles(values, weights, [0.001, 0.25, 0.75, 0.999])
    if third - first <= 1e-12 * abs(third):
        return float(first)
    size = weights.sum() ** 2 / np.square(weights).sum()
    spread = min(float(np.sqrt(np.cov(values, aweights=weights, ddof=0))), (third - first) / 1.34)
    reach = 10 * (third - first)
    span = (max(lowest, first - reach), min(highest, third + reach))
    mass, edges = np.histogram(values, _GRID, span, weights=weights)
    density = gaussian_filter1d(mass, 0.9 * spread * size**-0.2 / (edges[1] - edges[0]))
    peak = density.argmax()
    return float((edges[peak] + edges[peak + 1]) / 2)


def estimate(values: Array, weights: Array | None = None) -> dict[str, float]:
    """``mean``, ``median``, ``sd``, ``mpv``, ``q05`` and ``q95`` of one quantity's samples."""
    values = np.ravel(values)
    weights = np.ones(len(values)) if weights is None else weights
    mean = float(np.average(values, weights=weights))
    q05, median, q95 = weighted_quantiles(values, weights, [0.05, 0.5, 0.95]).tolist()
    return {
        "mean": mean,
        "median": median,
        "sd": float(np.sqrt(np.average(np.square(values - mean), weights=weights))),
        "mpv": most_probable_value(values, weights),
        "q05": q05,
        "q95": q95,
    }


def posterior_estimates(posterior: xr.Dataset) -> dict[str, dict[str, float]]:
    """The estimates of a ``posterior`` group, in the order of its attribute ``quantities``."""
    return {name: estimate(posterior[name].to_numpy()) for name in posterior.attrs["quantities"]}
