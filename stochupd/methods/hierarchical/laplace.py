"""A segment's Gaussian approximation (Eqs. 15-19), or the reason why it has none."""

import numpy as np

from stochupd.core.arrays import Array, Arrays
from stochupd.methods.hierarchical.descent import Minimum
from stochupd.methods.hierarchical.misfit import Misfit, equilibrate, pseudo_inverse
from stochupd.methods.hierarchical.unknowns import Unknowns

#: Errors of these shares of the signal put a fit in doubt, and show that it explains nothing.
POOR_FIT, _HOPELESS = 0.5, 0.95
# A direction with less than this share of the parameters' separate curvatures is flat.
_FLAT = 1e-10


def marginal_precision(hessian: Array, parameters: int) -> Array:
    """The inverse of Eq. 19. A part of the state that no sensor sees does no harm to it."""
    across = hessian[:parameters, parameters:]
    precision = hessian[:parameters, :parameters]
    if across.size:
        precision = (
            precision - across @ pseudo_inverse(hessian[parameters:, parameters:]) @ across.T
        )
    return (precision + precision.T) / 2


def unfitted(unknowns: Unknowns, channels: int, fault: str) -> Arrays:
    """The result of a segment that was not fitted. A usable one has an empty ``fault``."""
    size, parameters = len(unknowns.names), len(unknowns.parameters)
    return {
        "point": np.full(size, np.nan),
        "value": np.array(np.inf),
        "hessian": np.full((size, size), np.nan),
        "covariance": np.full((parameters, parameters), np.nan),
        "error_sd": np.full(channels, np.nan),
        "error_share": np.full(channels, np.nan),
        "fault": np.array(fault),
    }


def approximate(misfit: Misfit, minimum: Minimum) -> Arrays:
    """The result of a segment, with the keys of ``unfitted``."""
    unknowns, point = misfit.unknowns, minimum.point
    fit = unfitted(unknowns, len(misfit.observed), "failed: the model gave no response")
    if not np.isfinite(minimum.value):
        return fit
    error_sd = np.sqrt(misfit.squares(misfit.observed - misfit.signals(point[None])[0]))
    error_sd /= np.sqrt(misfit.points)
    shares = error_sd / np.sqrt(np.mean(np.square(misfit.observed), axis=1))
    fit |= {
        "point": point,
        "value": np.array(minimum.value),
        "error_sd": error_sd,
        "error_share": shares,
    }
    if shares.min() > POOR_FIT and not np.ptp(misfit.segment.excitation.values, axis=0).any():
        fault = "dead channel: the excitation stands still, but the response is no free vibration"
    elif shares.min() > _HOPELESS:
        fault = f"failed: the best fit leaves errors of {shares.min():.0%} of the signal"
    elif not (fault := _at_bound(unknowns, point)):
        fit["hessian"] = misfit.hessian(point)
        fit["covariance"], fault = _covariance(misfit, minimum, fit["hessian"])
    return fit | {"fault": np.array(fault)}


def _at_bound(unknowns: Unknowns, point: Array) -> str:
    for side, bounds in (("lower", unknowns.lower), ("upper", unknowns.upper)):
        for index in np.flatnonzero(point == bounds):
            return f"at a bound: {unknowns.names[index]} is at the {side} end of its range"
    return ""


def _covariance(misfit: Misfit, minimum: Minimum, hessian: Array) -> tuple[Array, str]:
    """Eq. 19, or NaN and the fault."""
    names, (lower, upper) = misfit.unknowns.parameters, misfit.unknowns.ranges
    size = len(names)
    none = np.full((size, size), np.nan)
    normal = misfit.slope(minimum.point).normal
    if not np.isfinite(hessian + normal).all():
        return none, "failed: the model failed next to the optimum"
    scales = equilibrate(normal)[1][:size]
    # Along a line of equally good fits the full Hessian is zero only at the exact minimum,
    # whereas its Gauss-Newton part is singular all along it. So that is tested too.
    for matrix in (normal, hessian):
        scaled = marginal_precision(matrix, size) / np.outer(scales, scales)
        curvatures, directions = np.linalg.eigh(scaled)
        if curvatures[0] < _FLAT:
            involved = np.abs(directions[:, curvatures < _FLAT]).max(axis=1) > 0.1
            return none, _undetermined([names[index] for index in np.flatnonzero(involved)])
    covariance = (directions / curvatures) @ directions.T / np.outer(scales, scales)
    if (vague := np.sqrt(np.diag(covariance)) > (upper - lower) / 2).any():
        return none, _undetermined([names[index] for index in np.flatnonzero(vague)])
    return (covariance, "") if minimum.converged else (none, "failed: the fit did not converge")


def _undetermined(names: list[str]) -> str:
    together = " separately" if len(names) > 1 else ""
    return f"unidentifiable: the data do not determine {' and '.join(names)}{together}"
