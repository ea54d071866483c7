"""The prior predictive check: whether the model can produce the observations at all."""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.models.simulator import Outputs

# A few trial runs do not find the extremes, so their range is stretched by this share of itself.
_STRETCH = 0.5
# Noise takes few observations further than this many of its deviations.
_NOISE_DEVIATIONS = 2.0


def prior_predictive_warnings(
    simulated: Array, observed: Array, outputs: Outputs, noise: Array | float = 0.0
) -> list[str]:
    """A warning if most observations of a channel lie outside what runs across the prior gave.

    Both arrays are ``(n, channel)`` or ``(n, channel, time)``; signals are compared by their RMS.
    ``noise`` is the largest deviation that each channel's measurement noise may have.
    """
    what = "the RMS of " if simulated.ndim == 3 else ""
    if what:
        simulated, observed = (np.sqrt(np.mean(np.square(x), -1)) for x in (simulated, observed))
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    if len(simulated) < 2:
        return []
    lowest, highest = simulated.min(axis=0), simulated.max(axis=0)
    slack = _STRETCH * (highest - lowest) + 1e-6 * np.abs(highest)
    # A positive output is stretched by a ratio, or a slip of 1000 downward would go unnoticed.
    with np.errstate(divide="ignore", invalid="ignore"):
        floor = np.where(lowest > 0, lowest * lowest / (lowest + 2 * slack), lowest - slack)
    beyond = np.maximum(floor - observed, observed - highest - slack)
    outside = np.mean(beyond > _NOISE_DEVIATIONS * noise, axis=0)
    channel = int(outside.argmax())
    if outside[channel] <= 0.5:
        return []
    units = f" {outputs.units[channel]}".rstrip()
    return [
        f"the observations lie outside all that the prior can produce: {what}"
        f"{outputs.channels[channel]} is observed around {np.median(observed[:, channel]):.4g}, "
        f"and the model gives {lowest[channel]:.4g} to {highest[channel]:.4g}{units}. "
        "Check the units and the columns, then the parameters' ranges."
    ]
