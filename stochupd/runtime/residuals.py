"""The best fit of each experiment in the store, and the error that predictions carry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.arrays import Array
from stochupd.io.store.datasets import output_attributes, output_coordinates, outputs_dataset
from stochupd.likelihoods.errors import ErrorModel
from stochupd.likelihoods.experiment import Experiment
from stochupd.models.simulator import Outputs
from stochupd.runtime.context import Context

_ERROR_GROUP = "error_model"
#: Student's distribution is normal for every purpose with so many degrees of freedom.
NORMAL_FREEDOM = 1000.0


def numbered(group: str, index: int) -> str:
    """The name of the experiment's group: ``group`` for the first, ``group_2`` for the second."""
    return f"{group}_{index + 1}" if index else group


def write_observed(context: Context, experiments: Sequence[Experiment]) -> None:
    for index, one in enumerate(experiments):
        dataset = outputs_dataset(one.values, one.outputs).assign_attrs(experiment=one.name)
        context.store.write_group(numbered("observed_data", index), dataset)


def write_best_fit(context: Context, index: int, experiment: Experiment, fitted: Array) -> None:
    """``fitted`` ``(channel[, time])`` and the residuals, beside the experiment's inputs."""
    outputs, loading = experiment.outputs, experiment.loading
    dimensions, units = ("channel", "time")[: fitted.ndim], output_attributes(outputs)
    variables: dict[str, Any] = {
        "fitted": (dimensions, fitted, units),
        "residual": (("sample", *dimensions), experiment.values - fitted, units),
    }
    inputs = {name: one for name, one in loading.inputs.items() if len(one) == outputs.points}
    coordinates = output_coordinates(outputs)
    if inputs:
        variables["inputs"] = (("input", "time"), np.array(list(inputs.values())))
        coordinates["input"] = list(inputs)
    attributes = {"experiment": experiment.name, "conditions": dict(loading.conditions)}
    dataset = xr.Dataset(variables, coordinates, attributes | {"by_row": loading.by_row})
    context.store.write_group(numbered("best_fit", index), dataset)


def write_prediction_error(context: Context, errors: dict[str, tuple[float, float]]) -> None:
    """The scale and the degrees of freedom of each channel's Student-t error."""
    if errors:
        scale, freedom = np.transpose(list(errors.values()))
        variables = {"scale": ("channel", scale), "freedom": ("channel", freedom)}
        context.store.write_group(_ERROR_GROUP, xr.Dataset(variables, {"channel": list(errors)}))


def stored_prediction_error(tree: xr.DataTree, outputs: Outputs) -> ErrorModel | None:
    """The error of ``outputs``. A channel that was not measured has none."""
    if _ERROR_GROUP not in tree.children:
        return None
    fill = {"scale": 0.0, "freedom": NORMAL_FREEDOM}
    stored = (
        tree[_ERROR_GROUP].to_dataset().reindex(channel=list(outputs.channels), fill_value=fill)
    )
    return ErrorModel.student(stored["scale"].to_numpy(), stored["freedom"].to_numpy())
