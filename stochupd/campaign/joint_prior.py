"""From ``[parameters]``, ``[[dependence]]`` and ``constraints`` to one prior."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from stochupd.campaign.priors import ParameterPrior, constants_of, uncertain_names
from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_PARAMETERS
from stochupd.core.table import Table
from stochupd.distributions.constraints import Inequality, parse_constraint
from stochupd.distributions.copulas.choice import copula_family
from stochupd.distributions.copulas.family import CopulaFamily
from stochupd.distributions.fitted_prior import FittedBlock
from stochupd.distributions.prior_blocks import CopulaBlock, constrained
from stochupd.distributions.priors import Prior, PriorBlock
from stochupd.io.store.reader import open_tree, read_summary
from stochupd.io.tables import read_table

Parameters = Mapping[str, ParameterPrior]


def _parsable(text: str) -> str:
    parse_constraint(text)
    return text


Constraints = Annotated[
    list[Annotated[str, AfterValidator(_parsable)]], Field(max_length=MAX_PARAMETERS)
]


class KnownDependence(Table):
    """A copula with given values."""

    # The schema sees a range as one entry.
    between: list[str] = Field(min_length=2, json_schema_extra={"minItems": 1})
    """The parameters that the copula joins."""
    copula: str = "gaussian"
    """Its family."""
    rho: float | list[float] | None = None
    """For gaussian and student: one correlation for all pairs, or that of each pair in the order
    1-2, 1-3, ..., 2-3."""
    theta: float | None = None
    """For clayton, frank and gumbel."""
    nu: float | None = None
    """For student: the degrees of freedom."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        self.require_distinct("between")
        self.chosen()
        return self

    def chosen(self) -> tuple[CopulaFamily, Array, dict[str, float]]:
        """The family, this copula's coordinates in it, and the value of each named quantity."""
        family = copula_family(self.copula, len(self.between))
        names = [family.named(key, self.between) for key in family.keys]
        values: dict[str, float] = {}
        for symbol, given in (("rho", self.rho), ("theta", self.theta), ("nu", self.nu)):
            keys = [key for key in family.keys if key.split("_")[0] == symbol]
            own = [given] * max(len(keys), 1) if isinstance(given, float) else given or []
            if len(own) != len(keys):
                wanted = f"one {symbol}" + f", or a list of {len(keys)}" * (len(keys) > 1)
                raise InputError(
                    f"the {self.copula} copula of {len(self.between)} parameters "
                    + (f"needs {wanted}." if keys else f"has no {symbol}.")
                )
            values |= zip(keys, own, strict=True)
        named = dict(zip(names, (values[key] for key in family.keys), strict=True))
        return family, family.coordinates(values), named


def prior_of(
    parameters: Parameters,
    dependence: Sequence[KnownDependence] = (),
    constraints: Sequence[str] = (),
) -> Prior:
    """The prior of the ``parameters`` that are not constants."""
    names, constants = uncertain_names(parameters), constants_of(parameters)
    sources = {name: path for name in names if (path := parameters[name].samples) is not None}
    marginals = {name: parameters[name].distribution() for name in names if name not in sources}
    blocks: list[PriorBlock] = []
    for path in dict.fromkeys(sources.values()):
        fitted = _fitted(path, [name for name in sources if sources[name] == path])
        marginals |= fitted.marginals
        blocks.append(fitted)
    for group in dependence:
        _require_among(group.between, names, "dependence", "a parameter with a prior")
        if taken := [name for one in blocks for name in one.names if name in group.between]:
            cause = (
                "takes its dependence from samples" if taken[0] in sources else "is in two groups"
            )
            raise InputError(f"dependence: {taken[0]} {cause}. Leave it out of this one.")
        own = {name: marginals[name] for name in group.between}
        blocks.append(CopulaBlock(own, *group.chosen()[:2]))
    parsed = _inequalities(constraints)
    for one in parsed:
        _require_among(one.names, parameters, f"constraints: in '{one.text}'", "in [parameters]")
    given = [one.given(constants) for one in parsed]
    if broken := [one.text for one in given if not one.names and not one.holds({})]:
        raise InputError(f"constraints: the constants do not satisfy '{broken[0]}'.")
    prior = Prior({name: marginals[name] for name in names}, blocks)
    return constrained(prior, [one for one in given if one.names])


def _inequalities(constraints: Sequence[str]) -> list[Inequality]:
    return [one for text in constraints for one in parse_constraint(text)]


def prior_keys(own: Any, campaign: Any) -> dict[str, Any]:
    """The arguments of ``prior_of`` for ``own``, which is a candidate of the ``campaign``.

    Where it has no dependence or constraints, those of the campaign apply whose parameters it has.
    What applies to no candidate, or is a group that applies in part, is kept so that it is refused.
    """
    parameters, candidates = own.parameters or campaign.parameters, campaign.candidates or {}
    tables = [campaign.parameters, *(one.parameters or {} for one in candidates.values())]
    varying = set(uncertain_names(parameters))

    def is_stray(names: Iterable[str]) -> bool:
        return not candidates or not any(table.keys() >= set(names) for table in tables)

    dependence, constraints = own.dependence, own.constraints
    if dependence is None:
        dependence = [
            group
            for group in campaign.dependence
            if len(varying & set(group.between)) > 1 or is_stray(group.between)
        ]
    if constraints is None:
        constraints = [
            one.text
            for one in _inequalities(campaign.constraints)
            if parameters.keys() >= set(one.names) or is_stray(one.names)
        ]
    return {"parameters": parameters, "dependence": dependence, "constraints": constraints}


def _require_among(names: Sequence[str], known: Collection[str], place: str, what: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{place}: '{name}' is not {what}. {suggest(name, known)}")


def _fitted(path: Path, names: list[str]) -> FittedBlock:
    try:
        store = path.parent if path.name == "posterior" else path
        if path.is_dir():
            draws, bounds = _stored_draws(store, names)
        else:
            draws, bounds = read_table(path).select(names), {}
        # Where no bounds are on record, draws of one sign are taken to keep it.
        signs = np.where(
            [(draws > 0).all(axis=0), (draws < 0).all(axis=0)], 0, [[-np.inf], [np.inf]]
        )
        box = np.array([bounds.get(name, own) for name, own in zip(names, signs.T, strict=True)]).T
        return FittedBlock(names, draws, box)
    except InputError as error:
        raise InputError(f"parameters.{names[0]}.samples: {error}") from None


def _stored_draws(store: Path, names: list[str]) -> tuple[Array, dict[str, Any]]:
    """A store's posterior ``(n, k)``, and the bounds of its prior where it holds them."""
    summary = read_summary(store)
    if summary["status"] != "complete":
        raise InputError(
            f"{store} is not complete ({summary['status']}), so it holds no posterior yet. Run its "
            "campaign to the end."
        )
    if not summary.get("credible_intervals", True):
        raise InputError(f"the spread of the draws in {store} is set by ε, not by the data.")
    with open_tree(store) as tree:
        posterior = tree["posterior"]
        _require_among(names, posterior.attrs["quantities"], str(store), "in its posterior")
        draws = np.column_stack([posterior[name].to_numpy().ravel() for name in names])
        if "prior" not in tree.children:
            return draws, {}
        ends = (("lower", -np.inf), ("upper", np.inf))
        return draws, {
            name: [tree["prior"][name].attrs.get(*end) for end in ends] for name in names
        }
