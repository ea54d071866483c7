"""Choosing the strategy, and sharing the simulator runs among its parts."""

from dataclasses import dataclass
from typing import Literal

from stochupd.core.arrays import Stored
from stochupd.core.errors import InputError
from stochupd.inference.surrogate.local_linear import neighbours_needed
from stochupd.methods.distribution.classes import Classes
from stochupd.methods.distribution.tables import LikelihoodTable

Strategy = Literal["pool", "direct"]
#: One round of a pool covers the supports, and the others go where the observations lead.
ROUNDS = 4
#: Beyond this many parameters a pool is too sparse for each kind of likelihood.
_MOST_PARAMETERS = {"density": 10, "bhattacharyya": 6}
_RUNS_A_PARAMETER = {"density": 2048, "bhattacharyya": 4096}
_LARGEST_DEFAULT_POOL = 12_288
_FRESH_RUNS, _SIGNALS_KEPT = 512, 100


@dataclass(frozen=True)
class Budget(Stored):
    """Runs: of a round of the pool, to check the result, and kept as the calibrated ensemble."""

    stored_as = ("round_size", "spare_round", "fresh", "ensemble")

    round_size: int
    spare_round: bool
    fresh: int
    ensemble: int


def pool_obstacle(classes: Classes, likelihood: LikelihoodTable) -> str | None:
    """Why a pool cannot serve this campaign, if it cannot."""
    if classes.constants:
        return f"an unknown constant ({classes.constants[0]}) has no density to reweight"
    if len(classes.marginals) > (most := _MOST_PARAMETERS[likelihood.kind]):
        return f"it would be too sparse in more than {most} parameters"
    if likelihood.kind == "bhattacharyya" and likelihood.binning == "pooled":
        return "pooled bins follow each particle's own sample"
    return None


def default_pool_size(dimension: int, kind: str) -> int:
    return min(dimension * _RUNS_A_PARAMETER[kind], _LARGEST_DEFAULT_POOL)


def share_out(pool_size: int, available: int | None, dimension: int, signals: bool) -> Budget:
    """``available`` runs (None: no limit), with the pool made smaller where they are few."""
    fresh = _FRESH_RUNS if available is None else min(_FRESH_RUNS, max(available // 12, 8))
    # Scalar outputs of the fresh runs are the ensemble; signals have to be run for it.
    ensemble = min(_SIGNALS_KEPT, fresh // 2) if signals else 0
    size = pool_size // ROUNDS
    if available is None:
        return Budget(size, True, fresh, ensemble)
    left = available - fresh - ensemble - signals
    if left // ROUNDS < (fewest := 4 * neighbours_needed(dimension)):
        short = ROUNDS * fewest - left
        raise InputError(
            f"simulation.max_runs is too small for {dimension} parameters. Raise it by at least "
            f"{short + short // 4 + 8}."
        )
    size = min(size, left // ROUNDS)
    return Budget(size, left >= (ROUNDS + 1) * size, fresh, ensemble)
