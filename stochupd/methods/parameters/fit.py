"""How well the updated model fits: figures for the summary, and warnings."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from stochupd.core.arrays import Array
from stochupd.likelihoods.misfits import ModalMisfit
from stochupd.likelihoods.prior_predictive import reach_warning
from stochupd.methods.parameters.errors import Likelihood
from stochupd.models.simulator import Outputs

_UNLIKELY = 1e-4
#: The range of fewer runs than this says little of what the prior can produce.
_FEWEST_FOR_REACH = 16


def out_of_reach(
    likelihood: Likelihood, simulated: Array, observed: Array, measured: Outputs
) -> list[str]:
    """A warning, if the observations lie far outside the ``simulated`` outputs."""
    if np.isfinite(simulated.reshape(len(simulated), -1)[:, 0]).sum() < _FEWEST_FOR_REACH:
        return []
    if isinstance(misfit := likelihood.misfit, ModalMisfit):
        # Shapes have no scale to be out of, and the frequencies come first.
        simulated = misfit.paired(simulated, 0)[1]
        observed = observed[:, : simulated.shape[1]]
    return list(filter(None, [reach_warning(simulated, observed, measured)]))


def too_few_data(likelihood: Likelihood) -> list[str]:
    values, parameters = int(likelihood.misfit.counts.sum()), len(likelihood.model.parameters)
    if values > parameters or not likelihood.errors.priors:
        return []
    return [
        f"{values} measured values cannot determine the size of their errors beside {parameters} "
        "parameters, so the posterior's width comes from a prior. Give likelihood.sd a number."
    ]


def poor_fit(likelihood: Likelihood, predicted: Array) -> list[str]:
    """A warning, if even the best of the ``predicted`` outputs is off by more than is known."""
    known = likelihood.errors.columns < 0
    if not known.any():
        return []
    squares = likelihood.misfit(predicted)[:, known] / np.square(likelihood.errors.factors[known])
    best = np.nan_to_num(squares.sum(axis=1), nan=np.inf).min()
    count = likelihood.misfit.counts[known].sum()
    if best == np.inf or stats.chi2.sf(best, count) > _UNLIKELY:
        return []
    return [
        f"The updated model misses the observations by {np.sqrt(best / count):.3g} times "
        "likelihood.sd, so the posterior is too narrow. Give sd a prior, or improve the model."
    ]


def rms_errors(likelihood: Likelihood, predicted: Array) -> dict[str, float]:
    """Each term's root mean square error, as a median over the ``predicted`` outputs."""
    misfit = likelihood.misfit
    errors = np.sqrt(np.nanmedian(misfit(predicted), axis=0) / misfit.counts)
    return dict(zip(misfit.terms, errors.tolist(), strict=True))


def paired_modes(misfit: ModalMisfit, predicted: Array) -> xr.Dataset:
    """The model's modes that go with those of the first test, for each of ``predicted``."""
    partners, frequencies, mac = misfit.paired(predicted, 0)
    dimensions = ("sample", "mode")
    variables: dict[str, Any] = {
        "model_mode": (dimensions, partners + 1),
        "frequency": (dimensions, frequencies, {"units": "Hz"}),
    }
    if "phi1" in misfit.terms:
        variables["mac"] = (dimensions, mac, {"units": "1"})
    coordinates = {"sample": np.arange(len(mac)), "mode": np.arange(1, mac.shape[1] + 1)}
    return xr.Dataset(variables, coordinates)
