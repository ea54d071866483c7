"""What passes from stage to stage, and what a stage tells of itself."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochupd.core.arrays import Array, Arrays, Indices, unpacked
from stochupd.inference.tmcmc.target import Particles

#: The released names of the fields of ``Particles``, ``State`` and ``StageReport``, in order.
_PARTICLES = ("points", "log_prior", "log_likelihood")
_STATE = (
    *("stage", "beta", "log_normaliser", "variance"),
    *("correlation", "rates", "cost", "unweighed_modes", "search_cut_short"),
)
STAGE_COLUMNS = (
    *("number", "beta", "effective_size", "moves", "acceptance"),
    *("correlation", "distinct", "evaluations", "log_normaliser"),
)
_REPORT = tuple(f"report_{name}" for name in STAGE_COLUMNS)


@dataclass(frozen=True, eq=False)
class State:
    """Equally weighted particles of the transitional distribution at ``beta``."""

    particles: Particles
    stage: int
    beta: float
    #: ln ∫ prior × likelihood^β, which is the log evidence at β = 1, and its estimated variance.
    log_normaliser: float
    variance: float
    #: The particles' correlation with those of the stage before.
    correlation: float
    #: The acceptance rate of each step length.
    rates: Array
    #: The evaluations so far, and how many of them gave NaN.
    cost: Indices
    #: How many modes the search has put back with a weight that is in doubt.
    unweighed_modes: int = 0
    search_cut_short: bool = False


class StageReport(NamedTuple):
    """A row of the store's group ``stages``."""

    number: int
    beta: float
    effective_size: float
    moves: int
    acceptance: float
    correlation: float
    distinct: int
    evaluations: int
    log_normaliser: float


def to_arrays(state: State, report: StageReport) -> Arrays:
    """A stage's outcome, for a checkpoint."""
    particles, *others = vars(state).values()
    values = map(np.asarray, (*particles, *others, *report))
    return dict(zip((*_PARTICLES, *_STATE, *_REPORT), values, strict=True))


def from_arrays(arrays: Arrays) -> tuple[State, StageReport]:
    arrays = dict.fromkeys(_STATE[-2:], np.array(0)) | arrays  # The first release did not search.
    state = State(Particles(*unpacked(arrays, _PARTICLES)), *unpacked(arrays, _STATE))
    return state, StageReport(*unpacked(arrays, _REPORT))
