"""What passes from stage to stage, and what a stage tells of itself."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from stochupd.core.arrays import Array, Arrays, Indices
from stochupd.inference.tmcmc.target import Particles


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
    arrays = {field.name: getattr(state, field.name) for field in fields(State)[1:]}
    arrays |= {f"report_{name}": value for name, value in report._asdict().items()}
    return arrays | state.particles._asdict()


def from_arrays(arrays: Arrays) -> tuple[State, StageReport]:
    def read(name: str) -> Any:
        value = arrays[name]
        return value.item() if getattr(value, "ndim", None) == 0 else value

    particles = Particles(*map(read, Particles._fields))
    state = State(particles, *(read(field.name) for field in fields(State)[1:]))
    return state, StageReport(*(read(f"report_{name}") for name in StageReport._fields))
