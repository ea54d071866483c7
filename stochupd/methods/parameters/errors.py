"""The standard deviations of the prediction errors, known or inferred, and the likelihood."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from stochupd.core.arrays import Array, Indices
from stochupd.core.errors import InputError, suggest
from stochupd.likelihoods.misfits import Misfit
from stochupd.models.simulator import Simulator

#: The key that stands for every output that no other key names.
ALL = "all"


def keys_of(terms: Sequence[str], keys: Sequence[str], place: str) -> list[str]:
    """The key that covers each term: its name, else its name less its numbers, else ``ALL``."""
    stems = [re.sub(r"[\d_]+$", "", term) for term in terms]
    known = list(dict.fromkeys([*stems, *terms, ALL]))
    for key in keys:
        if key not in known:
            raise InputError(f"{place}: there is no output '{key}'. {suggest(key, known)}")
    chosen = []
    for term, stem in zip(terms, stems, strict=True):
        if (found := next((one for one in (term, stem, ALL) if one in keys), None)) is None:
            raise InputError(f"{place} has no entry for '{term}'. Add one, or one for '{ALL}'.")
        chosen.append(found)
    return chosen


def quantity_name(key: str) -> str:
    """What an inferred deviation is called in the posterior."""
    return "error_sd" if key == ALL else re.sub(r"\W+", "_", key).strip("_") + "_sd"


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """A deviation for each term of a misfit: a factor, times an inferred quantity if any."""

    priors: dict[str, Any]
    units: dict[str, str]
    factors: Array
    #: Each term's column among the inferred deviations, or −1 where it is known.
    columns: Indices

    @classmethod
    def build(
        cls, given: Mapping[str, Any], misfit: Misfit, units: Sequence[str], *, relative: bool
    ) -> "ErrorModel":
        """``given`` holds a number or a SciPy prior for each key; ``units`` go with the terms."""
        factors = misfit.scales.copy() if relative else np.ones(len(misfit.terms))
        if not factors.all():
            raise InputError(
                f"the observations of {misfit.terms[factors.argmin()]} are zero, so its error "
                "cannot be a share of them. Give likelihood.sd, without relative."
            )
        keys = keys_of(misfit.terms, list(given), "likelihood.sd")
        inferred = [key for key in dict.fromkeys(keys) if not isinstance(given[key], float)]
        names = list(map(quantity_name, inferred))
        if len(set(names)) < len(names):
            raise InputError(f"the deviations {', '.join(names)} clash. Rename an output.")
        shown = {}
        for key, name in zip(inferred, names, strict=True):
            shared = {unit for unit, own in zip(units, keys, strict=True) if own == key}
            shown[name] = "1" if relative else ", ".join(sorted(shared))
        return cls(
            priors={name: given[key] for key, name in zip(inferred, names, strict=True)},
            units=shown,
            factors=factors * [1.0 if key in inferred else given[key] for key in keys],
            columns=np.array([inferred.index(key) if key in inferred else -1 for key in keys]),
        )

    def deviations(self, inferred: Array) -> Array:
        """Each term's deviation ``(n, term)``, from the inferred ones ``(n, len(priors))``."""
        return np.column_stack([inferred, np.ones(len(inferred))])[:, self.columns] * self.factors


def default_deviations(misfit: Misfit, *, modal: bool) -> tuple[dict[str, Any], bool, str]:
    """Priors for deviations that were not given, whether they are relative, and a note."""
    start = "likelihood.sd was not given, so "
    if modal:
        kinds = ["f", "phi"] if "phi1" in misfit.terms else ["f"]
        note = f"{start}it is inferred for {' and '.join(kinds)}, log-uniform from 0.0001 to 1."
        return dict.fromkeys(kinds, stats.loguniform(1e-4, 1)), True, note
    if misfit.counts.min() >= 5 and len(misfit.terms) <= 12 and misfit.scales.all():
        priors = {
            term: stats.loguniform(1e-6 * scale, 10 * scale)
            for term, scale in zip(misfit.terms, misfit.scales, strict=True)
        }
        note = "each output's is inferred, log-uniform from 1e-6 to 10 times the observed RMS."
        return priors, False, start + note
    note = "error_sd is inferred as a share of each output's size, log-uniform from 0.0001 to 1."
    return {ALL: stats.loguniform(1e-4, 1)}, True, start + note


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of rows that hold the model's parameters and then the inferred deviations."""

    model: Simulator
    misfit: Misfit
    errors: ErrorModel
    #: Whether terms with a known deviation keep their normalising constant.
    normalised: bool

    def __call__(self, rows: Array) -> Array:
        parameters, inferred = np.hsplit(rows, [len(self.model.parameters)])
        outputs = self.model(parameters)
        deviations = self.errors.deviations(inferred)
        counts = self.misfit.counts * (self.normalised | (self.errors.columns >= 0))
        with np.errstate(all="ignore"):
            logs = -self.misfit(outputs) / (2 * np.square(deviations))
            logs -= counts * np.log(np.sqrt(2 * np.pi) * deviations)
        # Failed runs are counted and reported as such, and need not be again as NaN.
        return np.nan_to_num(logs.sum(axis=1), nan=-np.inf, neginf=-np.inf)
