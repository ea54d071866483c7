"""Leading the sampler to moments that have a staircase, where there are many marginals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.distributions.family import missing
from stochupd.distributions.joint import JointFamily

#: About half of a marginal's prior has no staircase. With more marginals than this, too few
#: draws from the prior have all of theirs for the sampler to start from.
MOST_UNPENALISED = 5
_PENALTY = 1e9


@dataclass(frozen=True, eq=False)
class PenalisedLikelihood:
    """``likelihood``, with a penalty for each marginal that does not exist in place of −inf.

    The first stages then remove these a few at a time. At β = 1 they have no weight at all, so
    the posterior and the evidence are those of ``likelihood``.
    """

    likelihood: Any
    family: JointFamily

    @property
    def block(self) -> int:
        return int(self.likelihood.block)

    def __call__(self, particles: Array) -> Array:
        found = self.likelihood(particles)
        if (infeasible := np.flatnonzero(np.isneginf(found))).size:
            parameters = self.family.parameters(particles[infeasible, : len(self.family.keys)])
            absent = np.sum([missing(part) for part in parameters], axis=0)
            found[infeasible] = np.where(absent > 0, -_PENALTY * absent, -np.inf)
        return found
