"""The manifold's error model: one deviation for all, and a correlation fitted to the residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.distributions.transform import StandardisedPrior
from stochupd.likelihoods.errors import ErrorModel, Quantity
from stochupd.likelihoods.experiment import Experiment
from stochupd.likelihoods.likelihood import ErrorSettings, Likelihood
from stochupd.likelihoods.residuals import Diagnosis, Residuals, Shares
from stochupd.methods.manifold.fit import MeasureOfFit
from stochupd.models.simulator import Simulator
from stochupd.runtime.context import Context
from stochupd.runtime.residuals import NORMAL_FREEDOM, write_best_fit, write_prediction_error


@dataclass(frozen=True, eq=False)
class ManifoldErrors:
    model: Simulator
    settings: ErrorSettings

    def measure_of_fit(
        self,
        experiments: Sequence[Experiment],
        space: StandardisedPrior,
        white: Diagnosis | None = None,
        shares: Shares | None = None,
    ) -> MeasureOfFit:
        """With the diagnosis of a fit under ``white`` errors, their correlation is taken out.

        With ``shares`` too, it stays in, and the errors count for that much less.
        """
        parts = Likelihood(
            self.model, experiments, replace(self.settings, correlation="none")
        ).parts
        if any(part.settings.tails == "student" for part in parts):
            raise InputError('likelihood.tails = "student" needs method = "parameters".')
        known = {part.settings.states_size and bool(part.errors.is_known.all()) for part in parts}
        if known != {part.settings.states_size for part in parts} or len(known) > 1:
            raise InputError("likelihood.sd: give a number for every experiment, or for none.")
        if is_known := known.pop():
            factors = np.concatenate([part.errors.known for part in parts])
        else:  # Eq. 2 adds up the channels' errors, which needs them in the same units.
            scales = np.concatenate([part.misfit.scales for part in parts])
            factors = np.where(self.units_differ & (scales > 0), scales, 1.0)
        errors = ErrorModel.common(factors, 1.0 if is_known else None)
        if white is not None and shares is not None:
            sizes = [one.rms / np.sqrt(shares.get(one.key, 1.0)) for one in white.residuals]
            errors = ErrorModel.common(np.maximum(sizes, errors.known + 1e-12 * factors))
        elif white is not None:
            chosen = self.to_decorrelate(white)
            shapes = [
                tuple(map(Quantity, one.correlation)) if one in chosen else ()
                for one in white.residuals
            ]
            # Whitened errors differ in size from channel to channel, even if they did not before.
            sizes = [
                np.sqrt(np.nanmean(one.independent(one in chosen) ** 2)) for one in white.residuals
            ]
            factors = factors if is_known else np.where(np.array(sizes) > 0, sizes, factors)
            errors = replace(errors, factors=factors, correlations=shapes)
        covariances = [part.settings.covariance for part in parts]
        return MeasureOfFit(self.model, experiments, errors, space, covariances)

    @property
    def units_differ(self) -> bool:
        return len(set(self.model.outputs.units)) > 1

    def to_decorrelate(self, diagnosis: Diagnosis) -> list[Residuals]:
        """The histories whose correlation the campaign, or else the residuals, call for."""
        chosen = []
        for one in (one for one in diagnosis.residuals if one.is_history):
            own = (one.experiment.errors or ErrorSettings()).over(self.settings)
            found = own.correlation is None and one in diagnosis.correlated
            if own.covariance is None and (found or own.correlation == "inferred"):
                chosen.append(one)
        return chosen


def diagnose(context: Context, fit: MeasureOfFit, position: Array) -> tuple[Diagnosis, list[Array]]:
    """The residuals at ``position``, and each experiment's outputs there."""
    row = fit.parameters(position[None])

    def run() -> dict[str, Array]:
        return {
            str(i): context.map(model, [row], "best fit")[0] for i, model in enumerate(fit.models)
        }

    fitted, factors = list(context.step("best fit", run).values()), iter(fit.errors.factors)
    residuals = [
        Residuals(misfit.experiment, channel, errors, None, next(factors))
        for misfit, outputs in zip(fit.misfits, fitted, strict=True)
        for channel, errors in enumerate(misfit.errors(outputs)[0].swapaxes(0, 1))
    ]
    return Diagnosis(residuals), fitted


def publish_fit(
    context: Context, fit: MeasureOfFit, diagnosis: Diagnosis, fitted: list[Array], correlation: str
) -> None:
    """Write the best fit and the prediction error, and warn of what the residuals show."""
    for index, (misfit, outputs) in enumerate(zip(fit.misfits, fitted, strict=True)):
        write_best_fit(context, index, misfit.experiment, outputs[0])
    found = {}
    squares = sum(one.count * (one.rms / one.factor) ** 2 for one in diagnosis.residuals)
    for one, known in zip(diagnosis.residuals, fit.errors.known, strict=True):
        scale = known or one.factor * np.sqrt(squares / max(fit.count - fit.space.size, 1))
        freedom = NORMAL_FREEDOM if known else fit.count - fit.space.size
        if one in diagnosis.correlated:
            scale, freedom = one.rms, 2 * one.effective_count
        found[one.experiment.outputs.channels[one.channel]] = (
            scale,
            np.clip(freedom, 3, NORMAL_FREEDOM),
        )
    write_prediction_error(context, found)
    context.warn(*([] if correlation == "discounted" else diagnosis.poor_model), first=True)
    if diagnosis.correlated and correlation == "none":
        context.warn(diagnosis.independence_warning)
    if diagnosis.heavy_tailed and (outliers := diagnosis.outliers):
        context.warn(
            f'Outliers: {outliers}. They pull the fit. Remove them, or use method = "parameters".'
        )
    context.warn(*diagnosis.lack_of_fit(fit.space.size))
