"""A surrogate for predictions, from the pool of a finished store."""

import math

import numpy as np
import xarray as xr

from stochupd.core.arrays import stream
from stochupd.distributions.priors import Prior
from stochupd.inference.surrogate.design import nearest_runs
from stochupd.inference.surrogate.outputs import fit_outputs
from stochupd.inference.surrogate.radial import Form, Metric
from stochupd.inference.surrogate.runs import Runs
from stochupd.io.store.datasets import output_variable
from stochupd.likelihoods.misfit import Misfit
from stochupd.methods.parameters.strategies.fitted import FittedModel
from stochupd.methods.parameters.strategies.pool import stored_pools
from stochupd.models.simulator import Simulator

#: An error of this share of the outputs' spread under the posterior distorts their bands.
_POOR = 0.3


def stored_surrogate(
    tree: xr.DataTree, model: Simulator, misfit: Misfit, prior: Prior
) -> Simulator | None:
    """A fit, near the posterior, to the runs under the first experiment's loading."""
    best = tree.attrs["summary"].get("best")
    pools = (one for one in stored_pools(tree) if best in (None, one.attrs["candidate"]))
    if (pool := next(pools, None)) is None:
        return None
    outputs = pool[output_variable(model.outputs)].to_numpy()
    runs = Runs(pool["inputs"].to_numpy(), outputs.reshape(len(outputs), -1))
    whole = prior.draw(1024, stream(0, "whole prior"))
    focus = np.column_stack([tree["posterior"][name].to_numpy().ravel() for name in prior.names])
    near = nearest_runs(runs, focus, Metric(whole, focus, 1.0, 1.0))
    runs = Runs(runs.inputs, misfit.aligned(outputs, outputs[near[0]]).reshape(len(outputs), -1))
    sizes = np.full(len(model.outputs.channels), model.outputs.points or 1)
    surrogate, _, errors = fit_outputs(runs, sizes, whole, focus, near, Form())
    spread = np.nanvar(surrogate(focus[:100]), axis=0).reshape(len(sizes), -1).sum(axis=1)
    squares = np.median(np.square(errors).reshape(len(errors), len(sizes), -1).sum(axis=2), axis=0)
    share = math.sqrt(np.max(squares / np.where(spread > 1e-200, spread, np.inf)))
    fitted = FittedModel(model, model.outputs, surrogate, slice(None))
    fitted.notes = (
        f"The prediction comes from a surrogate of {len(outputs):,} runs, not from the model. Its "
        f"error on runs that it has not seen is {share:.1%} of the parameters' own spread.",
    )
    if share > _POOR:
        fitted.warnings = ("the surrogate is rough. For a check, predict with --no-surrogate.",)
    return fitted
