"""The ``[sampler]`` table."""

from typing import Any

from pydantic import Field, PositiveFloat, PositiveInt

from stochupd.core.limits import MAX_CHAINS, MAX_MOVES, MAX_PARTICLES, MIN_PARTICLES
from stochupd.core.table import Table
from stochupd.inference.tmcmc.settings import Preset, Rule, SamplerSettings


class SamplerTable(Table):
    """Transitional Markov chain Monte Carlo. A method may have defaults of its own."""

    preset: Preset | None = None
    """The default, "adaptive", needs no tuning. "ching_chen" is the published sampler, for
    comparison: one random-walk move a stage at scale 0.2, the rule "cov" and no bridge sampling."""
    particles: int | None = Field(None, ge=MIN_PARTICLES, le=MAX_PARTICLES)
    """Particles in a chain, and so its posterior draws. Default: 1,000."""
    chains: int | None = Field(None, ge=1, le=MAX_CHAINS)
    """Independent repeats. More than one gives R-hat and p-boxes. Default: 1."""
    rule: Rule | None = None
    """How far β steps: to an effective sample size of one half ("ess", the default), or to a
    coefficient of variation of the weights of 1 ("cov")."""
    moves: int | None = Field(None, ge=1, le=MAX_MOVES)
    """A fixed number of moves in each stage. Default: until the particles have decorrelated."""
    max_moves: int | None = Field(None, ge=1, le=MAX_MOVES)
    """The most moves in a stage, where their number is not fixed. Default: 40."""
    refine_evidence: bool | None = None
    """Whether bridge sampling and a search for lost modes refine the result. Default: true."""
    max_evaluations: PositiveInt | None = None
    """Stop, resumably, rather than evaluate a posterior's likelihood more often than this."""
    max_seconds: PositiveFloat | None = None
    """Stop, resumably, at the end of the stage in which a run has lasted this long."""

    def settings(self, **defaults: Any) -> SamplerSettings:
        """The keys that are set, else the preset's values, else the method's ``defaults``."""
        return SamplerSettings.of_preset(self.model_dump(exclude_none=True), defaults)
