"""One run of TMCMC from the prior to the posterior, with its stages handed to the caller."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

from stochupd.core.arrays import Arrays
from stochupd.inference.tmcmc.evidence import bridge_sampling
from stochupd.inference.tmcmc.settings import SamplerSettings
from stochupd.inference.tmcmc.stages import Streams, first_stage, next_stage
from stochupd.inference.tmcmc.state import StageReport, State, from_arrays, to_arrays
from stochupd.inference.tmcmc.target import Target

#: Computes a named stage, or reads it back from an earlier run.
Step = Callable[[str, Callable[[], Arrays]], Arrays]

_MOST_STAGES = 500
#: β has stalled when this many stages together raise it by less than this share.
_STALL_STAGES, _STALL_GROWTH = 5, 0.005


@dataclass(eq=False)
class Chain:
    """A run as far as it has come."""

    state: State
    reports: list[StageReport] = field(default_factory=list)
    #: The state in which the stages reached β = 1, before bridge sampling.
    arrival: State | None = None
    finished: bool = False

    @property
    def stalled(self) -> bool:
        if self.state.beta == 1 or len(self.reports) <= _STALL_STAGES:
            return False
        earlier = self.reports[-1 - _STALL_STAGES].beta
        return self.state.beta <= earlier * (1 + _STALL_GROWTH) or len(self.reports) > _MOST_STAGES

    @property
    def stages(self) -> int:
        """The number of steps in β."""
        return sum(after.beta > before.beta for before, after in pairwise(self.reports))


def run_chain(
    target: Target, settings: SamplerSettings, streams: Streams, step: Step
) -> Iterator[Chain]:
    """Yield the chain after each of its stages, until it has finished or stalled."""

    def take(
        name: str, stage: Callable[[], tuple[State, StageReport]]
    ) -> tuple[State, StageReport]:
        return from_arrays(step(name, lambda: to_arrays(*stage())))

    state, report = take("stage 0", partial(first_stage, target, settings, streams))
    chain = Chain(state, [report])
    yield chain
    while not (chain.finished or chain.stalled):
        if chain.arrival is None:
            stage = partial(next_stage, chain.state, target, settings, streams)
        else:
            stage = partial(bridge_sampling, chain.state, target, streams)
        chain.state, report = take(f"stage {chain.state.stage + 1}", stage)
        chain.reports.append(report)
        if chain.state.beta == 1:
            chain.finished = chain.arrival is not None or not settings.refine_evidence
            chain.arrival = chain.arrival or chain.state
        yield chain
