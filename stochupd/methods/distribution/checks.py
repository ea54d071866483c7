"""Checks of a finished calibration against fresh simulator runs."""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.distributions.priors import Prior
from stochupd.inference.tmcmc.diagnostics import bound_warning, pressed_bounds
from stochupd.methods.distribution.pool.supports import as_settings, narrower_supports
from stochupd.methods.distribution.problem import Calibration, Problem
from stochupd.runtime.context import Context

#: Standard errors by which the calibrated outputs may differ from the observed ones.
_TOLERANCE = 5.0


def _flat(features: Array) -> Array:
    flat = features.reshape(len(features), -1)
    return flat[np.isfinite(flat).all(axis=1)]


def check_fit(context: Context, problem: Problem, fresh: Array, noise: Array) -> None:
    """Warn if the calibrated model does not reproduce the observed means and deviations."""
    observed, simulated = _flat(problem.observed), _flat(fresh)
    scatter = observed.std(axis=0)
    spread = np.sqrt(simulated.var(axis=0) + np.square(noise))
    judged = (scatter > 1e-9 * np.abs(observed).max(axis=0)) & (spread > 0)
    if not judged.any():
        return
    scatter, spread = scatter[judged], spread[judged]
    shifts = (simulated.mean(axis=0) - observed.mean(axis=0))[judged] / scatter
    standard_error = np.sqrt(1 / len(observed) + 1 / len(simulated))
    # Among many windows a few are always off, so signals are judged by their typical window.
    summarise = np.max if problem.features.windows is None else np.median
    shift, ratio = summarise(np.abs(shifts)), summarise(np.abs(np.log(spread / scatter)))
    # The deviation of a heavy-tailed output is less certain than its mean: √((kurtosis − 1)/4n).
    fourth = np.mean((simulated - simulated.mean(axis=0))[:, judged] ** 4, axis=0)
    allowances = np.sqrt(np.maximum((fourth / spread**4 - 1) / 4, 1))
    excess = summarise(np.abs(np.log(spread / scatter)) / allowances)
    if max(shift, excess) > max(_TOLERANCE * standard_error, 0.2):
        context.warn(
            "the calibrated model does not reproduce the observations: means are off by "
            f"{shift:.2g} deviations, and deviations by a factor of {np.exp(ratio):.3g}. Check the "
            "supports, the dependence and the noise."
        )


def check_bounds(context: Context, problem: Problem, calibration: Calibration) -> None:
    """Warn of a known family's moment, an unknown constant or the noise at a bound of its prior.

    The bounds of a staircase's moments and of a copula are not the user's. Nor can one widen a
    variance below 0, and the noise's default lower bound stands for no noise.
    """
    family, classes = calibration.family, calibration.classes
    priors = family.priors | problem.noise.priors
    draws = dict(zip(priors, calibration.posteriors[calibration.best].draws.T, strict=True))
    names = [
        f"{name}_{key}" if key else name
        for name, marginal in family.marginals.items()
        for key in (() if name in classes.staircases else marginal.keys)
    ] + list(problem.noise.priors)
    natural = {(f"{name}_variance", "lower", 0.0) for name in family.names}
    if problem.settings.noise == "inferred" and problem.noise_bounds:
        natural.add(("noise", "lower", problem.noise_bounds[0]))
    for name in names:
        pressed = pressed_bounds(Prior({name: priors[name]}), draws[name][:, None])
        context.warn(*(bound_warning(*one) for one in pressed if one not in natural))


def check_resolution(context: Context, calibration: Calibration, points: Array) -> None:
    """Warn if the calibrated ``points`` press against the width of a staircase's bins."""
    classes = calibration.classes
    # The middle of the sample: maximum entropy can leave a little mass at the far ends.
    lowest, highest = np.quantile(points, [0.02, 0.98], axis=0)
    core = np.clip(points, lowest, highest)
    deviations = dict(zip(classes.marginals, core.std(axis=0), strict=True))
    pressed = {
        name: ends
        for name, ends in narrower_supports(classes, core, np.ones(len(core))).items()
        if deviations[name] < np.ptp((one := classes.staircases[name]).support) / one.bins
    }
    if pressed:
        context.warn(
            f"the scatter of {', '.join(pressed)} is narrower than one bin, so the staircase "
            f"cannot show it and the variance comes out too large. Set {as_settings(pressed)}, "
            "and run again."
        )
