"""The error model, which every method uses: how measurements and a model's outputs differ."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from stochupd.core.arrays import Array, Indices, Mask
from stochupd.core.errors import InputError, suggest
from stochupd.core.wording import listing

#: The key that stands for every output that no other key names.
ALL = "all"
#: What the keys of a list start with, before its entries' numbers.
BY_POSITION = "#"


def by_output(given: Mapping[str, Any], terms: Sequence[str], place: str) -> Mapping[str, Any]:
    """``given``, with the entries of a list under the names of the ``terms``."""
    if not all(key.startswith(BY_POSITION) for key in given):
        return given
    if len(given) != len(terms):
        raise InputError(
            f"{place} has {len(given)} entries. Give one for each of {listing(terms)}, or one "
            "for all."
        )
    return dict(zip(terms, given.values(), strict=True))


def keys_for(
    terms: Sequence[str], given: Mapping[str, Any], known: Sequence[str]
) -> dict[str, Any]:
    """The entries of ``given`` that cover ``terms``. Others must cover some of the ``known``."""
    keys = dict(zip(known, keys_of(known, [*given, ALL], "likelihood.sd"), strict=True))
    return {keys[term]: given[keys[term]] for term in terms if keys[term] in given}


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


def quantity_name(key: str, prefix: str = "") -> str:
    """What an inferred deviation is called in the posterior."""
    return re.sub(r"\W+", "_", prefix + ("error" if key == ALL else key)).strip("_") + "_sd"


def normal_log_likelihood(squares: Array, counts: Array | int, deviations: Array) -> Array:
    """Of ``counts`` independent normal errors whose squares sum to ``squares``."""
    return -squares / (2 * np.square(deviations)) - counts * np.log(np.sqrt(2 * np.pi) * deviations)


def student_log_likelihood(squares: Array, counts: Any, scales: Any, freedom: Array) -> Array:
    """Of ``counts`` jointly Student-t errors whose squares sum to ``squares``."""
    peak = gammaln((freedom + counts) / 2) - gammaln(freedom / 2)
    peak = peak - counts * np.log(np.sqrt(freedom * np.pi) * scales)
    return peak - (freedom + counts) / 2 * np.log1p(squares / (freedom * np.square(scales)))


class Quantity(NamedTuple):
    """A number of the error model, such as the standard deviation that a group of errors shares."""

    #: A number if it is known, a SciPy prior if it is sampled, or None if it is integrated out.
    value: Any
    name: str = ""
    units: str = ""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors of each term have the scale ``factors`` times the deviation of their group.

    They are independent and normal, unless they have ``correlations`` or ``tails``.
    """

    deviations: Sequence[Quantity]
    #: ``(term,)`` each.
    groups: Indices
    factors: Array
    #: For each term, the three quantities of its ``Correlation``, or none.
    correlations: Sequence[tuple[Quantity, ...]] = ()
    #: Student's degrees of freedom. Known ones are an array ``(term,)``.
    tails: Quantity | None = None
    #: The power ``(term,)`` of each term's likelihood: the share of its errors that count.
    shares: Array | float = 1.0

    @classmethod
    def common(cls, factors: Array, value: Any = 1.0, name: str = "") -> Self:
        """One group. By default the ``factors`` are the known deviations themselves."""
        return cls([Quantity(value, name)], np.zeros(len(factors), int), factors)

    @classmethod
    def separate(cls, terms: int) -> Self:
        """A deviation for each term, which is integrated out."""
        return cls([Quantity(None)] * terms, np.arange(terms), np.ones(terms))

    @classmethod
    def student(cls, scales: Array, freedom: Array) -> Self:
        """Known errors. A normal one of inverse-gamma variance has √(β/α) and 2α."""
        return replace(cls.common(scales), tails=Quantity(freedom))

    @classmethod
    def by_key(
        cls,
        given: Mapping[str, Any],
        terms: Sequence[str],
        units: Sequence[str],
        scales: Array | None = None,
        prefix: str = "",
    ) -> Self:
        """``given`` holds a number or a prior for each key of ``keys_of``.

        They are in the terms' ``units``, or else shares of the terms' ``scales``. The names of
        the deviations start with ``prefix``.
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
            deviations.append(Quantity(given[key], quantity_name(key, prefix), shown))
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

    @cached_property
    def sampled(self) -> dict[str, Quantity]:
        """The quantities that have a prior, by name: the deviations, and then the others."""
        shapes = (one for correlation in self.correlations for one in correlation)
        every = (*self.deviations, *shapes, *([self.tails] if self.tails else []))
        return {one.name: one for one in every if hasattr(one.value, "logpdf")}

    @property
    def priors(self) -> dict[str, Any]:
        return {name: quantity.value for name, quantity in self.sampled.items()}

    @property
    def is_white_and_normal(self) -> bool:
        return self.tails is None and not any(self.correlations)

    @property
    def allows_for_correlation(self) -> bool:
        return any(self.correlations) or bool(np.min(self.shares) < 1)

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
        """Each term's variance, where its scale and its tails are known."""
        return np.square(self.known) / (1 - 2 / (self.tails.value if self.tails else np.inf))

    def standard_deviations(self, sampled: Array) -> Array:
        """Each term's scale ``(..., term)``, at the ``sampled`` quantities ``(..., quantity)``."""
        deviations = np.tile(self._numbers, (*sampled.shape[:-1], 1))
        deviations[..., self._sampled] = sampled[..., : len(self._sampled)]
        return deviations[..., self.groups] * self.factors

    def correlations_at(self, sampled: Array) -> list[Array | None]:
        """Each term's ``Correlation`` ``(..., 3)``, or None."""
        return [
            np.stack([self._value(one, sampled) for one in shape], axis=-1) if shape else None
            for shape in self.correlations
        ]

    def freedom_at(self, sampled: Array) -> Array | None:
        return None if self.tails is None else self._value(self.tails, sampled)

    def _value(self, quantity: Quantity, sampled: Array) -> Array:
        if quantity.name not in self.sampled:
            return np.asarray(quantity.value)
        return sampled[..., list(self.sampled).index(quantity.name)]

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
