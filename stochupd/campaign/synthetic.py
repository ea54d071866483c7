"""``[observations.synthetic]`` for one structure, and what every such table needs."""

import math
from collections.abc import Collection, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat

from stochupd.campaign.errors import OneStandsForAll
from stochupd.campaign.observations import ObservationsTable
from stochupd.core.arrays import stream
from stochupd.core.errors import InputError
from stochupd.core.limits import MAX_FILE_BYTES, MAX_SAMPLES
from stochupd.core.table import Table
from stochupd.likelihoods.errors import by_output, keys_of
from stochupd.likelihoods.experiment import Experiment
from stochupd.models.simulator import Outputs, Simulator
from stochupd.runtime.synthetic import Synthetic


def true_model(model: Simulator, names: Collection[str], *, defaults: bool = False) -> Simulator:
    """``model`` bound to the true parameters. With ``defaults``, its own may be left out."""
    place = "observations.synthetic.parameters"
    optional: Mapping[str, Any] = (model.accepted or {}) if defaults and names else {}
    absent = [name for name in model.parameters if name not in names and optional.get(name) is None]
    if absent:
        raise InputError(f"{place}: give the true value of {', '.join(absent)}.")
    try:
        return model.bind(list(names), {k: v for k, v in model.constants.items() if k not in names})
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class SyntheticStructure(Table):
    """Observations that the model itself makes, to try the method on."""

    parameters: dict[str, float]
    """The parameters of the true structure, which may include some that have no prior. Those left
    out keep their constant or default value. The inference does not see them."""
    noise: Annotated[dict[str, NonNegativeFloat], OneStandsForAll]
    """The Gaussian noise's standard deviation, as a share of each output's root mean square: one
    number, or a table by output."""
    count: int = Field(1, ge=1, le=MAX_SAMPLES)
    """How often the test is repeated."""

    def planned(
        self, model: Simulator, measured: Outputs, seed: int
    ) -> tuple[list[Experiment], Synthetic]:
        """The tests of the ``measured`` outputs, and how ``model`` makes them."""
        if 8 * self.count * math.prod(measured.shape) > MAX_FILE_BYTES:
            raise InputError("observations.synthetic.count: so many tests would exceed 1 GiB.")
        place = "observations.synthetic.noise"
        noise = by_output(self.noise, measured.channels, place)
        keys = keys_of(measured.channels, list(noise), place)
        synthetic = Synthetic(
            true_model(model, self.parameters, defaults=True),
            rows=np.array([list(self.parameters.values())]),
            truth=self.parameters,
            noise=np.array([noise[key] for key in keys]),
            relative=True,
            rng=stream(seed, "synthetic noise"),
            stored_as=("synthetic", "values"),
        )
        return [Experiment.planned("synthetic", measured, self.count)], synthetic


class StructureObservations(ObservationsTable):
    """What was measured on one structure. Several rows are repeated tests."""

    synthetic: SyntheticStructure | None = None
    """Used where no measurement is given."""
