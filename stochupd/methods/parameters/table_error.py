"""A posterior under a model that is itself a fit to a table, widened by that fit's error."""

from dataclasses import dataclass, replace

import numpy as np

from stochupd.core.arrays import Array
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.posterior import Posterior
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.methods.parameters.strategies import accuracy
from stochupd.methods.parameters.strategies.strategy import Answer
from stochupd.models.tally import counting
from stochupd.runtime.context import Context
from stochupd.runtime.tempering import sample_posterior

_DRAWS = 256
#: The posterior follows an error, so its effect is scaled up from that of so small a share. At its
#: full size, heavy tails would take it for an outlier.
_SHARE = 1e-3
#: Beyond this shift, in deviations, the table limits the answer more than the data do.
_COARSE = 1.0
#: So much of a posterior may lie far from every run.
_MOSTLY_COVERED = 0.25


@dataclass(frozen=True, eq=False)
class _Flattened:
    """The likelihood, with its ratio to that of the ``best`` outputs raised to ``power``.

    So the size of the errors, where it is inferred, stays as well known as it was.
    """

    likelihood: Likelihood
    best: list[Array]
    power: float

    def __call__(self, rows: Array) -> Array:
        step, logs = min(part.model.block for part in self.likelihood.parts), []
        for block in np.split(rows, range(step, len(rows), step)):
            with counting():  # Looking up a table again is no run of the budget.
                logs.append(self.power * self.likelihood(block))
            if self.power < 1:
                best = (np.repeat(one, len(block), axis=0) for one in self.best)
                logs[-1] += (1 - self.power) * self.likelihood.given(block, best)
        return np.concatenate(logs)


def with_table_error(
    context: Context, name: str, prior: Prior, answer: Answer, settings: SamplerSettings
) -> Answer:
    """``answer`` as it is, unless its model knows errors of its own. ``prior`` is the model's."""
    likelihood, posterior, size = answer.likelihood, answer.posterior, len(prior.names)
    draws, parts = posterior.draws[:_DRAWS], likelihood.parts
    if not posterior.complete or likelihood.model.errors_near(draws[:, :size]) is None:
        return answer
    found = [one for part in parts if (one := part.model.errors_near(draws[:, :size])) is not None]
    if len(found) < len(parts):
        warning = 'The result does not allow for the table\'s error. Use strategy = "direct".'
        return replace(answer, warnings=[*answer.warnings, warning])
    errors = np.hstack([one.errors.reshape(len(one.errors), -1) for one in found])
    ends = np.cumsum([one.errors[0].size for one in found])[:-1]

    def outputs(rows: Array) -> list[Array]:
        with counting():
            return [part.model(rows[:, :size]) for part in parts]

    def given(rows: Array, values: Array) -> Array:
        pairs = zip(np.hsplit(values, ends), parts, strict=True)
        return likelihood.given(rows, (v.reshape(-1, *p.model.outputs.shape) for v, p in pairs))

    def widened(power: float) -> Posterior:
        best = outputs(posterior.best_draw[None])
        flat, whole = _Flattened(likelihood, best, power), prior.extended(likelihood.priors)
        with context.within("widened: "):
            wider = sample_posterior(context, name, whole, flat, settings)
        logs = [replace(flat, power=1.0)(chain) for chain in wider.samples]
        return replace(wider, log_likelihood=np.array(logs))

    few = accuracy.affordable(draws, errors)
    predicted = outputs(few)
    values = np.hstack([one.reshape(len(few), -1) for one in predicted])
    shift, log_error = (
        one / _SHARE for one in accuracy.effects(given, few, size, values, _SHARE * errors)
    )
    wider, widening = accuracy.allowing_for(posterior, shift, log_error, widened)
    effect = f"could move a mean by {shift:.2g} deviations"
    effect += f", so the intervals were widened {widening:.2f} times" * (widening > 1)
    warnings = list(answer.warnings)
    if (empty := max(one.empty_share for one in found)) > _MOSTLY_COVERED:
        warnings.append(
            f"The posterior lies in an empty part of the table: {100 * empty:.0f} % of it is far "
            "from every run, as compared with the runs' own spacing. The emulator's error there is "
            "unknown, and may exceed what was allowed for. Add runs there."
        )
    if shift > _COARSE:
        warnings.append(
            f"The table is too coarse for these data: its error {effect}. Add runs near the "
            "posterior."
        )
    figures = {
        "shift": shift if np.isfinite(shift) else None,
        "log_likelihood_error": log_error if np.isfinite(log_error) else None,
        "widening": widening,
        "rms_errors": {
            channel: float(np.sqrt(np.mean(np.square(one.errors[:, index]))))
            for part, one in zip(parts, found, strict=True)
            for index, channel in enumerate(part.model.outputs.channels)
        },
    }
    note = f"The table's error, at its {len(errors)} runs nearest to the posterior, {effect}."
    return replace(
        answer,
        posterior=wider,
        unwidened=predicted if widening > 1 else None,
        findings=answer.findings | {"surrogate": figures},
        notes=[*answer.notes, note],
        warnings=warnings,
    )
