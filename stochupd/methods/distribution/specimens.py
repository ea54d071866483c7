"""The experiments of a distribution campaign as one, with a test for each specimen."""

from dataclasses import replace
from typing import Any

import numpy as np

from stochupd.core.errors import InputError
from stochupd.core.wording import listing
from stochupd.likelihoods.experiment import Experiment, Loading, hashed
from stochupd.methods.distribution.observing import require_scatter
from stochupd.models.simulator import Simulator
from stochupd.models.views import interpolation

_FEWEST_SPECIMENS = 5


def as_specimens(experiments: list[Experiment], notes: list[str]) -> Experiment:
    """Refuses specimens that differ in their loading, since one pool of runs serves them all."""
    first = experiments[0]
    differing = {one.loading.fingerprint for one in experiments}
    if (
        len(differing) > 1
        or first.loading.by_row
        or (first.loading.inputs and len(experiments) == 1)
    ):
        names = listing([*first.loading.inputs, *first.loading.conditions]) or "their excitation"
        raise InputError(
            f"observations: the specimens differ in {names}, but method distribution needs all of "
            'them under one loading. Give a campaign to each loading, or use method = "parameters".'
        )
    if any(one.errors and one.errors.states_size for one in experiments):
        raise InputError("observations.likelihood: method distribution takes likelihood.noise.")
    if len({one.outputs.channels for one in experiments}) > 1:
        raise InputError(
            "observations: method distribution needs the same outputs of every specimen."
        )
    if len({one.outputs for one in experiments}) > 1:
        experiments = _on_one_grid(experiments)
        notes.append(
            "The specimens were measured at different times, so all were taken at the "
            f"{experiments[0].points:,} points of the coarsest, within the time that all cover."
        )
    values = np.concatenate([one.values for one in experiments])
    if len(values) < _FEWEST_SPECIMENS:
        raise InputError(
            f"observations: {len(values)} are too few to show a distribution. Give at least "
            f'{_FEWEST_SPECIMENS}, or for one structure use method = "parameters".'
        )
    if np.isnan(values).any():
        raise InputError(
            "observations: method distribution needs every value of every specimen, and histories "
            "of one length. Choose such outputs with model.outputs."
        )
    require_scatter(values)
    return replace(experiments[0], values=values)


def setting_of(specimens: Experiment, model: Simulator) -> dict[str, Any]:
    """What decides a pool's runs besides the model, where the observations have a say in it."""
    setting: dict[str, Any] = {}
    if (loading := specimens.loading.fingerprint) != Loading().fingerprint:
        setting["the specimens' loading"] = loading
    if (outputs := specimens.outputs) != model.outputs:
        setting["the measured points"] = hashed(outputs.channels, outputs.time.tolist())
    return setting


def _on_one_grid(experiments: list[Experiment]) -> list[Experiment]:
    grids = [one.outputs.time for one in experiments]
    shared = [t[np.all([one.outputs.covers(t) for one in experiments], axis=0)] for t in grids]
    if len(times := min(shared, key=len)) < 2:
        raise InputError("observations: the specimens' signals have no stretch of time in common.")
    outputs = experiments[0].outputs.at(times)
    return [
        replace(
            one,
            outputs=outputs,
            values=np.array([v @ interpolation(grid, times).T for v in one.values]),
        )
        for one, grid in zip(experiments, grids, strict=True)
    ]
