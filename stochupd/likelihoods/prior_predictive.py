"""The prior predictive check: whether the model can produce the observations at all."""

import re

import numpy as np

from stochupd.core.arrays import Array, Mask
from stochupd.models.simulator import Outputs

# A few trial runs do not find the extremes, so their range is stretched by this share of itself.
_STRETCH = 0.5
# Noise takes few observations further than this many of its deviations.
_NOISE_DEVIATIONS = 2.0
# Values are far off beyond these factors from the runs' median: frequencies, and other outputs.
_FAR_FREQUENCY, _FAR = 4.0, 30.0
# Slips of units, each with the factor and the power that undo it in an observed frequency.
_SLIPS = {
    "The observations look like rad/s: divide them by 2π.": (1 / (2 * np.pi), 1),
    "The observations look like eigenvalues ω²: divide their roots by 2π.": (1 / (2 * np.pi), 0.5),
    "The observations look like squares of frequencies: take their roots.": (1, 0.5),
    "The model's frequencies look like rad/s: divide them by 2π.": (2 * np.pi, 1),
    "The model's frequencies look like eigenvalues ω²: divide their roots by 2π.": (
        4 * np.pi**2,
        2,
    ),
}


def prior_predictive_warnings(
    simulated: Array, observed: Array, outputs: Outputs, noise: Array | float = 0.0, fewest: int = 2
) -> list[str]:
    """A warning if most observations of a channel lie outside what runs across the prior gave.

    Both arrays are ``(n, channel)`` or ``(n, channel, time)``; signals are compared by their RMS.
    NaN is a failed run, or was not observed. ``noise`` is the largest deviation that each
    channel's measurement noise may have. With under ``fewest`` runs, only gross slips are found.
    """
    what = "the RMS of " if simulated.ndim == 3 else ""
    seen = np.ma.masked_invalid(observed)
    if what:
        present = np.isfinite(observed).any(axis=0)
        squares = np.square(simulated).sum(-1, where=present) / np.maximum(present.sum(-1), 1)
        simulated, seen = np.sqrt(squares), np.ma.sqrt((seen**2).mean(-1))
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    if not len(simulated):
        return []
    lowest, highest = simulated.min(axis=0), simulated.max(axis=0)
    slack = _STRETCH * (highest - lowest) + 1e-6 * np.abs(highest)
    centre, middle = np.ma.median(seen, axis=0).filled(np.nan), np.median(simulated, axis=0)
    # A positive output is stretched by a ratio, or a slip of 1000 downward would go unnoticed.
    with np.errstate(divide="ignore", invalid="ignore"):
        floor = np.where(lowest > 0, lowest * lowest / (lowest + 2 * slack), lowest - slack)
        factors = np.exp(np.abs(np.log(centre / middle)))
    beyond = np.ma.maximum(floor - seen, seen - highest - slack)
    outside = (beyond > _NOISE_DEVIATIONS * noise).mean(axis=0).filled(0)
    frequencies = _frequencies(outputs)[: len(centre)] & (centre > 0) & (lowest > 0)
    # Few runs, a wide prior or an allowance for noise hide a slip that shifts every output alike.
    off = ((centre < lowest) | (centre > highest)) & (lowest > 0)
    if frequencies.any():
        far = frequencies & off & (factors > _FAR_FREQUENCY)
        slipped = 2 * far.sum() >= frequencies.sum()
    else:
        far = off & (factors > _FAR)
        slipped = len(simulated) < fewest and far.all()
    if len(simulated) >= fewest and outside.max() > 0.5:
        channel, source = int(outside.argmax()), "outside all that the prior can produce"
    elif slipped:
        channel, source = int(far.argmax()), f"far outside {len(simulated)} run(s) of the prior"
    else:
        return []
    units = f" {outputs.units[channel]}".rstrip()
    return [
        f"the observations lie {source}: {what}"
        f"{outputs.channels[channel]} is observed around {centre[channel]:.4g}, "
        f"and the model gives {lowest[channel]:.4g} to {highest[channel]:.4g}{units}. "
        f"{_slip(centre[frequencies], middle[frequencies])}"
        "Check the units and the columns, then the parameters' ranges."
    ]


def _frequencies(outputs: Outputs) -> Mask:
    """The channels that are frequencies: by their units, or without any by a name like f1."""
    pairs = zip(outputs.channels, outputs.units, strict=True)
    found = [unit == "Hz" if unit else bool(re.fullmatch(r"f\d+", name)) for name, unit in pairs]
    return np.array(found) & (not outputs.are_signals)


def _slip(observed: Array, modelled: Array) -> str:
    """The slip of units whose undoing brings all frequencies near the model's, and alike."""
    if not observed.size or np.abs(np.log(observed / modelled)).max() < np.log(_FAR_FREQUENCY):
        return ""
    gaps = {}
    for words, (factor, power) in _SLIPS.items():
        ratios = np.log(factor * observed**power / modelled) / max(power, 1)
        gaps[words] = abs(ratios.mean()) + np.ptp(ratios)
    likeliest = min(gaps, key=gaps.__getitem__)
    return f"{likeliest} " if gaps[likeliest] < np.log(2) else ""
