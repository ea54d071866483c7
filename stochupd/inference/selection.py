"""Choosing among candidates by their evidence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from stochupd.inference.tmcmc.posterior import Posterior

#: A lead of fewer standard errors than this may be the sampler's noise.
_DECISIVE_ERRORS = 3.0


def compare(candidates: Mapping[str, Posterior]) -> dict[str, Any]:
    """The summary's ``candidates``, ``best`` and ``selected``, at equal prior probabilities.

    ``best`` has the highest evidence. It is ``selected`` unless another lies within the Monte Carlo
    noise of it, or is not complete: the selection is then "undecided".
    """
    names = list(candidates)
    logs = np.array([one.log_evidence for one in candidates.values()], float)
    errors = np.array([one.log_evidence_error for one in candidates.values()], float)
    known = ~np.isnan(logs)
    best = int(np.where(known, logs, -np.inf).argmax())
    beaten = logs[best] - logs > _DECISIVE_ERRORS * np.hypot(errors, errors[best])
    probabilities = softmax(logs).tolist() if known.all() else [None] * len(names)
    return {
        "candidates": {
            name: {
                "log_evidence": one.log_evidence,
                "log_evidence_error": one.log_evidence_error,
                "probability": probability,
            }
            for (name, one), probability in zip(candidates.items(), probabilities, strict=True)
        },
        "best": names[best],
        "selected": names[best] if known.all() and beaten.sum() == len(names) - 1 else "undecided",
    }
