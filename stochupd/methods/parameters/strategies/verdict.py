"""Whether the rounds of a surrogate have converged, and what the summary says of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from stochupd.inference.surrogate.radial import Form
from stochupd.methods.parameters.strategies.pool import RunPool

#: A round passes if its shifts are below this many deviations. Two in a row end the run.
_SETTLED = 0.15
_ROUNDS_TO_PASS = 2
#: Errors that have not halved in so many rounds are not falling.
_PATIENCE = 4
#: With so many runs for each parameter, the roughness of a smooth model is far below this.
_AMPLE, _ROUGH = 12, 0.2


class RoundCheck(NamedTuple):
    """How well the surrogate foresaw a round's runs at draws of its own posterior."""

    runs: int
    #: The root mean square error of ln L.
    log_error: float
    #: How far such errors of the outputs would move a mean, in deviations.
    shift: float
    #: How far the round did move one.
    moved: float


def _passes(check: RoundCheck, parameters: int) -> bool:
    """An error of ln L is spread over all parameters, so more of them bear a larger one."""
    limit = 2 * _SETTLED * max(1, math.sqrt(parameters) / 2)
    return check.log_error < limit and check.shift < 2 * _SETTLED and check.moved < _SETTLED


def has_converged(checks: Sequence[RoundCheck], parameters: int) -> bool:
    last = checks[-_ROUNDS_TO_PASS:]
    return len(last) == _ROUNDS_TO_PASS and all(_passes(one, parameters) for one in last)


def _has_stalled(checks: Sequence[RoundCheck]) -> bool:
    shifts = [one.shift for one in checks]
    recent, before = shifts[-_PATIENCE:], shifts[-2 * _PATIENCE : -_PATIENCE]
    return len(before) > 1 and median(recent) > max(median(before) / 2, 2 * _SETTLED)


def is_stuck(checks: Sequence[RoundCheck], used: float) -> bool:
    """Whether to spend a run on finding out if the model is random."""
    return len(checks) > 2 and (
        _has_stalled(checks) or (used > 0.6 and checks[-1].shift > _SETTLED)
    )


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


@dataclass(frozen=True, eq=False)
class Verdict:
    checks: Sequence[RoundCheck]
    parameters: int
    pool: RunPool
    #: As in ``RoundCheck``, of the final fit.
    shift: float
    log_error: float
    #: The factor by which the surrogate's error has widened the posterior.
    widening: float
    #: The shift by the difference between two runs at the same parameters.
    randomness: float
    #: Its error at the runs near the posterior, as a share of their own spread.
    roughness: float

    @property
    def converged(self) -> bool:
        return has_converged(self.checks, self.parameters)

    def figures(self, form: Form) -> dict[str, Any]:
        return {
            "points": len(self.pool),
            "shift": _finite(self.shift),
            "log_likelihood_error": _finite(self.log_error),
            "widening": self.widening,
            "form": form._asdict(),
            "rounds": [
                {
                    "points": one.runs,
                    "log_likelihood_error": _finite(one.log_error),
                    "shift": _finite(one.shift),
                    "moved": _finite(one.moved),
                }
                for one in self.checks
            ],
        }

    @property
    def notes(self) -> list[str]:
        wider = f", so the intervals were widened {self.widening:.2f} times" * (self.widening > 1)
        return [
            f"The posterior and the predictive groups come from a surrogate of {len(self.pool):,} "
            f"runs. Surrogate error near the posterior: {self.log_error:.2g} in the "
            f"log-likelihood. It could move a mean by {self.shift:.2g} deviations{wider}."
        ]

    def warnings(self, runs: int) -> list[str]:
        """``runs`` are all that the campaign has made."""
        if self.randomness > max(_SETTLED / 2, 0.2 * self.shift):
            return [
                "The model is random: two runs at the same parameters differ by enough to move a "
                f"mean by {self.randomness:.2g} deviations. The surrogate smooths that, slowly. "
                "Fix the model's seed, tighten its tolerances, or have it print more digits."
            ]
        if self.converged:
            return []
        opening = f"The surrogate has not converged in {runs:,} runs"
        rough = self.roughness > _ROUGH and len(self.pool) >= _AMPLE * (self.parameters + 1)
        if (rough and len(self.checks) > _PATIENCE) or _has_stalled(self.checks):
            return [
                f"{opening}, and its error falls too slowly. The model may jump near the "
                "posterior (a switch, a new mesh, modes that change places), or be too rough for "
                "so few runs. Look at the group pool, and smooth the model or raise "
                "simulation.max_runs."
            ]
        moved = self.checks[-1].moved if self.checks else 0.0
        if 2 * max(self.shift, _SETTLED) < moved < np.inf:
            return [
                f"{opening}: its last round still moved a mean by {moved:.2g} deviations. "
                f"About {self._more_runs(moved):,} more runs should settle it. "
                "Raise simulation.max_runs and run again: it goes on from here."
            ]
        if self.shift <= _SETTLED:
            return [
                f"{opening}: its error looks small, but two rounds in a row have yet to confirm "
                f"that. About {2 * max(4, self.parameters) * self.pool.cost} more runs should do. "
                "Raise simulation.max_runs and run again: it goes on from here."
            ]
        worst = max([self.shift, *(one.shift for one in self.checks[-1:])])
        return [
            f"{opening}: its error could still move a mean by {self.shift:.2g} deviations or more. "
            f"About {self._more_runs(worst):,} more runs should bring that to "
            f"{_SETTLED}. Raise simulation.max_runs and run again: it goes on from here."
        ]

    def _more_runs(self, shift: float) -> int:
        """The error of a smooth fit falls about as the square of the number of runs."""
        more = min(math.sqrt(shift / _SETTLED), 4) * len(self.pool) - len(self.pool) + 8
        return math.ceil(more) * self.pool.cost
