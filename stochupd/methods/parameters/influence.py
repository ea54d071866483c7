"""Which parameters matter: to each output across the prior, and how much the data narrowed them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array, stream
from stochupd.distributions.priors import Prior
from stochupd.distributions.transform import StandardisedPrior
from stochupd.inference.surrogate.influence import total_indices
from stochupd.inference.surrogate.outputs import fit_outputs
from stochupd.inference.surrogate.radial import Form
from stochupd.inference.surrogate.runs import Runs
from stochupd.likelihoods.misfit import Misfit
from stochupd.runtime.context import Context

_DRAWS = 1024
_MOST_EXPERIMENTS, _MOST_LISTED = 8, 40


def describe_influence(
    context: Context,
    prior: Prior,
    posterior: Array,
    rows: Array,
    simulated: Sequence[tuple[Misfit, Array]],
) -> dict[str, Any]:
    """Write the group ``influence``, and return the summary's key of that name.

    ``simulated`` has each experiment's outputs at the prior's ``rows``, so nothing more is run.
    """
    draws, found = prior.draw(_DRAWS, stream(0, "influence")), defaultdict(list)
    for misfit, outputs in simulated[:_MOST_EXPERIMENTS]:
        worked = np.flatnonzero(np.isfinite(outputs.reshape(len(rows), -1)).all(axis=1))
        if len(worked) < 2 * len(prior.names) + 3:
            return {}
        values = misfit.aligned(outputs[worked], outputs[worked[0]]).reshape(len(worked), -1)
        channels = misfit.modelled.channels
        sizes, every = np.full(len(channels), misfit.modelled.points or 1), np.arange(len(worked))
        surrogate = fit_outputs(Runs(rows[worked], values), sizes, draws, draws, every, Form())[0]
        for channel, shares in zip(channels, total_indices(surrogate, draws, sizes).T, strict=True):
            found[channel].append(shares)
    table = np.transpose([np.mean(shares, axis=0) for shares in found.values()])
    space = StandardisedPrior(prior)
    narrowing = space.coordinates(draws).std(axis=0) / space.coordinates(posterior).std(axis=0)
    variables = {"share": (("parameter", "channel"), table), "narrowing": ("parameter", narrowing)}
    coordinates = {"parameter": list(prior.names), "channel": list(found)}
    context.store.write_group("influence", xr.Dataset(variables, coordinates))
    channels, listed = tuple(found), np.sort(np.argsort(-table, kind="stable")[:, :_MOST_LISTED])
    return {
        "influence": {
            name: {
                "narrowing": float(narrowing[index]),
                "outputs": {channels[i]: round(float(table[index, i]), 4) for i in listed[index]},
            }
            for index, name in enumerate(prior.names)
        }
    }
