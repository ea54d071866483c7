"""A segment's Gaussian approximation (Sedehi, Eqs. 15-19), or the reason why it has none."""

import numpy as np

from stochupd.core.arrays import Array, Arrays
from stochupd.inference.least_squares.laplace import Laplace, pseudo_inverse
from stochupd.inference.least_squares.levenberg_marquardt import Minimum
from stochupd.methods.hierarchical.objective import SegmentObjective
from stochupd.methods.hierarchical.unknowns import Unknowns

#: Errors of these shares of the signal put a fit in doubt, and show that it explains nothing.
POOR_FIT, _HOPELESS = 0.5, 0.95
#: A parameter whose deviation exceeds this share of its range is not determined.
_WIDEST = 0.5
#: The faults that ``approximate_unbounded`` may mend. At a kink, the full Hessian is indefinite.
MENDABLE = ("at a bound", "unidentifiable")


def unfitted(unknowns: Unknowns, channels: int, fault: str) -> Arrays:
    """The result of a segment that was not fitted. A usable one has an empty ``fault``."""
    size, parameters = len(unknowns.names), len(unknowns.prior.names)
    return {
        "point": np.full(size, np.nan),
        "value": np.array(np.inf),
        "hessian": np.full((size, size), np.nan),
        "covariance": np.full((parameters, parameters), np.nan),
        "error_sd": np.full(channels, np.nan),
        "error_share": np.full(channels, np.nan),
        "fault": np.array(fault),
    }


def approximate(objective: SegmentObjective, minimum: Minimum) -> Arrays:
    """The result of a segment under independent errors, with the keys of ``unfitted``."""
    unknowns, point, segment = objective.unknowns, minimum.point, objective.segment
    fit = unfitted(unknowns, len(segment.outputs.channels), "failed: the model gave no response")
    if not np.isfinite(minimum.value):
        return fit
    error_sd = np.sqrt(objective.variances(objective.sums(minimum.residual)))
    shares, excitation = error_sd / _rms(segment.values[0]), segment.excitation
    if shares.min() > POOR_FIT and excitation and not np.ptp(excitation.values, axis=0).any():
        fault = "dead channel: the excitation stands still, but the response is no free vibration"
    elif shares.min() > _HOPELESS:
        fault = f"failed: the best fit leaves errors of {shares.min():.0%} of the signal"
    elif not (fault := _at_bound(unknowns, point)):
        laplace = objective.laplace(point)
        covariance, fault = _covariance(laplace, unknowns, minimum, _WIDEST)
        fit["hessian"] = laplace.hessian
        fit["covariance"] = fit["covariance"] if fault else covariance
    found = {"point": point, "value": minimum.value, "error_sd": error_sd, "error_share": shares}
    return fit | {key: np.array(value) for key, value in (found | {"fault": fault}).items()}


def approximate_unbounded(objective: SegmentObjective, minimum: Minimum) -> Arrays:
    """The same from the model made linear at ``minimum``, which may lie on a bound.

    The likelihood is then a Gaussian, whose ``centre`` lies beyond that bound.
    """
    unknowns, point, residual = objective.unknowns, minimum.point, minimum.residual
    error_sd = np.array([one.rms for one in objective.residuals_at(point)])
    size = len(unknowns.prior.names)
    weights = objective.weights(objective.sums(residual))
    jacobian = objective.jacobian(point, residual) * weights[:, None]
    gradient, hessian = jacobian.T @ (residual * weights), jacobian.T @ jacobian
    # A segment that passed under independent errors stays, however its correlation widens it.
    widest = np.inf if objective.errors.correlations else _WIDEST
    covariance, fault = _covariance(Laplace(gradient, hessian, hessian), unknowns, minimum, widest)
    step = pseudo_inverse(hessian) @ gradient if _at_bound(unknowns, point) and not fault else 0.0
    return {
        "point": point,
        "centre": (point - step)[:size],
        "value": np.array(minimum.value),
        "hessian": hessian,
        "covariance": np.full((size, size), np.nan) if fault else covariance,
        "error_sd": error_sd,
        "error_share": error_sd / _rms(objective.segment.values[0]),
        "fault": np.array(fault),
    }


def _rms(signals: Array) -> Array:
    return np.sqrt(np.nanmean(np.square(signals), axis=1))


def _at_bound(unknowns: Unknowns, point: Array) -> str:
    for side, bounds in zip(("lower", "upper"), unknowns.box, strict=True):
        for index in np.flatnonzero(point == bounds):
            return f"at a bound: {unknowns.names[index]} is at the {side} end of its range"
    return ""


def _covariance(
    laplace: Laplace, unknowns: Unknowns, minimum: Minimum, widest: float
) -> tuple[Array, str]:
    """The parameters' covariance (Eq. 19), and the fault if it is of no use.

    No deviation may exceed the share ``widest`` of its range.
    """
    prior = unknowns.prior
    if not np.isfinite(laplace.hessian).all():
        return laplace.hessian, "failed: the model failed next to the optimum"
    covariance, open_ = laplace.covariance(len(prior.names))
    open_ |= np.sqrt(np.diag(covariance)) > widest * (prior.upper - prior.lower)
    if names := np.array(prior.names)[open_].tolist():
        which = " and ".join(names) + " separately" * (len(names) > 1)
        return covariance, f"unidentifiable: the data do not determine {which}"
    return covariance, "" if minimum.converged else "failed: the fit did not converge"
