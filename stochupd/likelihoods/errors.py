"""The error model, which every method uses: how measurements and a model's outputs differ."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from stochupd.core.arrays import Array, Indices, Mask
from stochupd.core.errors import InputError, suggest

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


def normal_log_likelihood(squares: Array, counts: Array | int, deviations: Array) -> Array:
    """Of ``counts`` independent normal errors whose squares sum to ``squares``."""
    return -squares / (2 * np.square(deviations)) - counts * np.log(np.sqrt(2 * np.pi) * deviations)


class Deviation(NamedTuple):
    """The standard deviation that a group of errors shares."""

    #: A number if it is known, a SciPy prior if it is sampled, or None if it is integrated out.
    value: Any
    name: str = ""
    units: str = ""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors of each term have the scale ``factors`` times the deviation of their group.

    They are normal, or Student-t where their degrees of ``freedom`` are finite.
    """

    deviations: Sequence[Deviation]
    #: ``(term,)`` each.
    groups: Indices
    factors: Array
    freedom: Array | float = np.inf

    @classmethod
    def common(cls, factors: Array, value: Any = 1.0, name: str = "") -> Self:
        """One group. By default the ``factors`` are the known deviations themselves."""
        return cls([Deviation(value, name)], np.zeros(len(factors), int), factors)

    @classmethod
    def separate(cls, terms: int) -> Self:
        """A deviation for each term, which is integrated out."""
        return cls([Deviation(None)] * terms, np.arange(terms), np.ones(terms))

    @classmethod
    def inverse_gamma(cls, alpha: Array, beta: Array) -> Self:
        """Normal errors with inverse-gamma variances, which makes them Student-t. β = 0 is none."""
        return cls([Deviation(1.0)], np.zeros(len(alpha), int), np.sqrt(beta / alpha), 2 * alpha)

    @classmethod
    def by_key(
        cls,
        given: Mapping[str, Any],
        terms: Sequence[str],
        units: Sequence[str],
        scales: Array | None = None,
    ) -> Self:
        """``given`` holds a number or a prior for each key of ``keys_of``.

        They are in the terms' ``units``, or else shares of the terms' ``scales``.
        """
        if scales is not None and not scales.all():
            raise InputError(
                f"the observations of {terms[int(scales.argmin())]} are zero, so its error "
                "cannot be a share of them. Give likelihood.sd, without relative."
            )
        keys = keys_of(terms, list(given), "likelihood.sd")
        used, deviations = list(dict.fromkeys(keys)), []
        for key in used:
            shared = {unit for unit, own in zip(units, keys, strict=True) if own == key}
            shown = ", ".join(sorted(shared)) if scales is None else "1"
            deviations.append(Deviation(given[key], quantity_name(key), shown))
        names = [one.name for one in deviations if not isinstance(one.value, float)]
        if len(set(names)) < len(names):
            raise InputError(f"the deviations {', '.join(names)} clash. Rename an output.")
        factors = np.ones(len(terms)) if scales is None else scales
        return cls(deviations, np.array([used.index(key) for key in keys]), factors)

    @cached_property
    def _numbers(self) -> Array:
        """Each group's known deviation, or NaN."""
        values = (deviation.value for deviation in self.deviations)
        return np.array([value if isinstance(value, float) else np.nan for value in values])

    @cached_property
    def integrated(self) -> Mask:
        """Which groups have their deviation integrated out."""
        return np.array([deviation.value is None for deviation in self.deviations])

    @cached_property
    def _sampled(self) -> Indices:
        return np.flatnonzero(np.isnan(self._numbers) & ~self.integrated)

    @property
    def priors(self) -> dict[str, Any]:
        """Of the deviations that are sampled, by name."""
        return {self.deviations[one].name: self.deviations[one].value for one in self._sampled}

    @property
    def units(self) -> dict[str, str]:
        return {self.deviations[one].name: self.deviations[one].units for one in self._sampled}

    @property
    def is_known(self) -> Mask:
        """Which terms have a known deviation."""
        return ~np.isnan(self._numbers)[self.groups]

    @property
    def known(self) -> Array:
        """Each term's scale where it is known, and 0 elsewhere."""
        return np.nan_to_num(self._numbers)[self.groups] * self.factors

    @property
    def variance(self) -> Array:
        """Each term's variance, where its scale is known."""
        return np.square(self.known) / (1 - 2 / self.freedom)

    def standard_deviations(self, sampled: Array) -> Array:
        """Each term's scale ``(..., term)``, given the sampled deviations ``(..., prior)``."""
        deviations = np.tile(self._numbers, (*sampled.shape[:-1], 1))
        deviations[..., self._sampled] = sampled
        return deviations[..., self.groups] * self.factors

    def pooled(self, values: Array) -> Array:
        """``(..., term)`` summed within each group, ``(..., group)``."""
        return values @ np.eye(len(self.deviations))[self.groups]

    def marginal_misfit(self, sums: Array, counts: Array) -> Array:
        """−ln likelihood ``(...)`` of the groups' sums of squares, but for a constant."""
        known = sums / (2 * np.square(self._numbers))
        with np.errstate(divide="ignore"):
            return np.where(self.integrated, counts / 2 * np.log(sums), known).sum(axis=-1)

    def fitted_variances(self, sums: Array, counts: Array) -> Array:
        """Each group's squared deviation: as known, or else as its ``counts`` errors show it."""
        return np.where(self.integrated, sums / counts, np.square(self._numbers))
