"""What a campaign says of the measurement noise, for each specimen and output."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.likelihoods.errors import ALL, ErrorModel, by_output
from stochupd.likelihoods.likelihood import ErrorSettings
from stochupd.methods.distribution.specimens import Specimens
from stochupd.methods.distribution.tables import LikelihoodTable, UnknownNoise

#: An inferred noise lies between these multiples of the smallest scatter among the outputs.
NOISE_BOUNDS = (0.004, 1.25)
HARD_TO_TELL = "With no more outputs than parameters, the data can hardly tell noise from scatter"


def no_noise_note(effect: str = "") -> str:
    """For a run that could only assume that there is none. ``effect`` says what some would do."""
    return (
        f"{HARD_TO_TELL}, so none was assumed.{effect} Give likelihood.noise, as 0 if the "
        "measurements are exact."
    )


@dataclass(frozen=True, eq=False)
class StatedNoise:
    #: ``(specimen, channel)`` deviations, NaN where none is stated. Those that are ``relative``
    #: ``(specimen,)`` are shares of each output's RMS.
    deviations: Array
    relative: Array
    #: Whether one deviation for all outputs is to be sampled, and its prior if it is given.
    sampled: bool
    prior: Any
    covariance: Array | None

    @classmethod
    def of(cls, table: LikelihoodTable, specimens: Specimens) -> Self:
        outputs, shared, noise = specimens.outputs, table.settings(), table.noise
        if isinstance(noise, list) and len(noise) != len(outputs.channels):
            raise InputError(
                f"likelihood.noise has {len(noise)} entries. Give one for each of "
                f"{', '.join(outputs.channels)}."
            )
        prior = (shared.sd or {}).get(ALL) if len(shared.sd or ()) == 1 else None
        prior = None if isinstance(prior, float) else prior
        if isinstance(noise, UnknownNoise):
            prior = stats.loguniform(*noise.unknown)
        stated = np.full((len(specimens), len(outputs.channels)), np.nan)
        if isinstance(noise, float | list):
            stated[:] = noise
        elif shared.sd and prior is None:
            stated[:] = _numbers(shared, outputs.channels, "likelihood.sd")
        relative = np.full(len(specimens), shared.relative)
        for specimen, own in enumerate(specimens.errors):
            if own is not None and own.states_size:
                places = specimens.channels_of(specimens.experiment_of[specimen])
                names = [outputs.channels[at] for at in places]
                stated[specimen, places] = _numbers(own, names, "an experiment's likelihood.sd")
                relative[specimen] = own.relative
        if (covariance := shared.covariance) is not None:
            lacking = any(np.isnan(one.values).any() for one in specimens.experiments)
            differing = any(one.outputs != outputs for one in specimens.experiments)
            if outputs.are_signals or lacking or differing or len(covariance) != len(stated.T):
                raise InputError(
                    "likelihood.covariance: method distribution takes it for single numbers that "
                    f"every specimen has, with a row for each of {outputs}. Otherwise give sd."
                )
            stated[:] = np.sqrt(covariance.diagonal())
        return cls(stated, relative, noise == "inferred" or prior is not None, prior, covariance)

    def absolute(self, sizes: Array) -> Array:
        """``deviations`` in the outputs' units, given each channel's RMS ``sizes``."""
        return self.deviations * np.where(self.relative[:, None], sizes, 1.0)

    def one_for_all(self, sizes: Array, scatter: Array, factors: Array | None = None) -> ErrorModel:
        """A sampled deviation, for outputs of these ``sizes`` and this ``scatter``."""
        if factors is None:
            factors = sizes if self.relative.all() else np.ones(len(sizes))
        varies = scatter > 1e-12 * sizes
        smallest = np.min(scatter[varies] / factors[varies])
        prior = self.prior or stats.loguniform(*np.multiply(NOISE_BOUNDS, smallest))
        return ErrorModel.common(factors, prior, "noise")


def _numbers(settings: ErrorSettings, channels: Any, place: str) -> Array:
    if settings.sd is None or not all(isinstance(one, float) for one in settings.sd.values()):
        raise InputError(
            f"{place}: method distribution takes numbers here, or in [likelihood] one prior for "
            "all outputs. Left out, each output's noise is inferred."
        )
    given = by_output(settings.sd, channels, place)
    return ErrorModel.by_key(given, channels, [""] * len(channels)).known
