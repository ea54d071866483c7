"""All runs of one candidate: made in rounds, kept in the store, and compared with the tests."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stochupd.campaign.identity import Identity
from stochupd.core.arrays import Array, Arrays, Indices
from stochupd.core.errors import InputError
from stochupd.core.wording import listing
from stochupd.inference.surrogate.runs import Runs
from stochupd.io.runs import read_runs
from stochupd.io.store.datasets import output_variable, outputs_dataset
from stochupd.io.store.reader import is_store, open_tree
from stochupd.io.tables.table import fold
from stochupd.likelihoods.likelihood import Likelihood
from stochupd.models.simulator import Simulator
from stochupd.models.tally import Failure, Tally, count, counting
from stochupd.models.views import AtMeasuredPoints
from stochupd.runtime.context import Context
from stochupd.runtime.ensemble import inputs_dataset
from stochupd.runtime.residuals import numbered

GROUP = "pool"
#: The rounds of runs that cost this campaign nothing more.
EARLIER, TRIAL = "earlier", "trial"
_NUMBERS_AT_ONCE = 1 << 22


class LoadedModel(NamedTuple):
    """A candidate's model under one loading, with all of its outputs."""

    model: Simulator
    #: What decides its outputs, besides its parameters.
    identity: Identity
    #: The numbers of the experiments that have this loading.
    experiments: list[int]


@dataclass(frozen=True, eq=False)
class _Runner:
    models: Sequence[Simulator]

    def __call__(self, item: tuple[int, Array]) -> Arrays:
        with counting() as tally:
            outputs = self.models[item[0]](item[1][None])
        count(tally)
        reason = tally.failures[0].reason if tally.failures else ""
        return {"outputs": outputs[0], "reason": np.array(reason)}


def slices(dataset: xr.Dataset, model: Simulator, rows: int) -> Iterator[tuple[slice, Array]]:
    """The outputs of a pool's first ``rows``, a few megabytes at a time."""
    step = max(_NUMBERS_AT_ONCE // int(np.prod(model.outputs.shape)), 1)
    for start in range(0, rows, step):
        part = slice(start, min(start + step, rows))
        yield part, dataset[output_variable(model.outputs)][part].to_numpy()


class RunPool:
    """``runs.values`` hold each experiment's compared outputs, flattened and side by side.

    The store has a group for each loading, with the model's own outputs. A round that it holds
    already is read back, so a campaign that goes on repeats no run.
    """

    def __init__(
        self,
        context: Context,
        name: str,
        loaded: Sequence[LoadedModel],
        likelihood: Likelihood,
        first_group: int,
    ) -> None:
        self._context, self._name, self._loaded = context, name, loaded
        self._parts, self._runner = likelihood.parts, _Runner([one.model for one in loaded])
        self._groups = [numbered(GROUP, first_group + i) for i in range(len(loaded))]
        shapes = [np.atleast_3d(np.empty((0, *p.misfit.modelled.shape))).shape for p in self._parts]
        #: The values of each channel, and where each experiment's lie among all.
        self.sizes: Indices = np.concatenate(
            [[points] * channels for _, channels, points in shapes]
        )
        ends = np.cumsum([channels * points for _, channels, points in shapes]).tolist()
        self.columns = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        #: The model's runs for one row of parameters.
        self.cost = sum(one.model.runs_a_row for one in loaded)
        self._inputs = np.empty((0, len(likelihood.model.parameters)))
        self._values = np.empty((0, ends[-1]))
        self._reference: dict[int, Array] = {}
        store = context.store
        self._stored = [store.read_group(one) for one in self._groups if store.has_group(one)]
        whole = len(self._stored) == len(loaded)
        length = min(one.sizes["sample"] for one in self._stored) if whole else 0
        self._rounds: list[str] = self._stored[0]["round"].values[:length].tolist() if whole else []

    def __len__(self) -> int:
        return len(self._inputs)

    @property
    def runs(self) -> Runs:
        return Runs(self._inputs, self._values[: len(self)])

    @property
    def waiting(self) -> str | None:
        """The name of the next round that the store holds and this run has not come to."""
        return self._rounds[len(self)] if len(self) < len(self._rounds) else None

    @property
    def inherited(self) -> int:
        """How many runs, the first, were made for another campaign."""
        return self._rounds.count(EARLIER)

    def start(self, earlier: Sequence[xr.Dataset]) -> None:
        """Take in the ``earlier`` runs under each loading, or else the trial run."""
        known = self._loaded[0].model.trial_run
        if earlier and self.waiting is None:
            inputs = earlier[0]["inputs"].to_numpy()
            for index, (source, one) in enumerate(zip(earlier, self._loaded, strict=True)):
                for part, outputs in slices(source, one.model, len(inputs)):
                    reasons = ["it failed earlier" * bool(np.isnan(one).any()) for one in outputs]
                    self._write(index, part.start, EARLIER, inputs[part], outputs, reasons)
            self._rounds = [EARLIER] * len(inputs)
        elif earlier and self.inherited < earlier[0].sizes["sample"]:
            self._rounds = []  # A copy that was cut short.
            self.start(earlier)
            return
        elif self.waiting is None and known is not None and len(self._loaded) == 1:
            self._write(0, 0, TRIAL, known[0][None], known[1][None], [""])
            self._rounds = [TRIAL]
        if self.waiting in (EARLIER, TRIAL):
            self._read_round(paid=False)

    def run(self, name: str, rows: Array) -> slice:
        """Add the round ``name``: the runs that the store has next, or else those of ``rows``."""
        first, context = len(self), self._context
        if self.waiting is not None:
            self._read_round(paid=True)
            return slice(first, len(self))
        step = f"{self._name}: run {first}"
        # Saved first, so that the runs that a kill leaves in the journal are those of these rows.
        rows = context.step(f"{step}, chosen", lambda: {"rows": rows})["rows"]

        def simulate() -> Arrays:
            items = [(index, row) for index in range(len(self._loaded)) for row in rows]
            results = context.map(self._runner, items, name, save_each=True)
            for index in range(len(self._loaded)):
                own = results[index * len(rows) : (index + 1) * len(rows)]
                outputs, reasons = ([one[key] for one in own] for key in ("outputs", "reason"))
                self._write(index, first, name, rows, np.array(outputs), list(map(str, reasons)))
            return {}

        context.step(step, simulate)
        self._rounds += [name] * len(rows)
        self._read_round(paid=False)
        return slice(first, len(self))

    def _write(
        self, index: int, first: int, name: str, rows: Array, outputs: Array, reasons: list[str]
    ) -> None:
        model, identity, _ = self._loaded[index]
        dataset = outputs_dataset(outputs, model.outputs).merge(inputs_dataset(model, rows))
        dataset["round"] = ("sample", np.array([name] * len(rows), object))
        dataset["reason"] = ("sample", np.array(reasons, object))
        dataset = dataset.assign_coords(sample=first + np.arange(len(rows)))
        dataset.attrs = {"candidate": self._name, "model": json.dumps(identity.entries)}
        self._context.store.append(self._groups[index], dataset, "sample", first)

    def _read_round(self, *, paid: bool) -> None:
        first, name = len(self), self.waiting
        others = (i for i, one in enumerate(self._rounds[first:], first) if one != name)
        rows = slice(first, next(others, len(self._rounds)))
        # In place where the allocator can: a second copy of many long runs would fill the memory.
        self._values.resize((rows.stop, self._values.shape[1]), refcheck=False)
        for group, (model, _, experiments) in zip(self._groups, self._loaded, strict=True):
            stored = self._context.store.read_group(group).isel(sample=rows)
            for part, outputs in slices(stored, model, rows.stop - first):
                for number in experiments:
                    compared = self._compared(number, model, outputs)
                    self._values[rows][part, self.columns[number]] = compared
            inputs = stored["inputs"].to_numpy()
            if paid:
                reasons = zip(inputs.tolist(), stored["reason"].values.tolist(), strict=True)
                failures = [
                    Failure(dict(zip(model.parameters, row, strict=True)), reason)
                    for row, reason in reasons
                    if reason
                ]
                self._context.tally.add(Tally(len(inputs) * model.runs_a_row, failures))
        self._values[rows][np.isnan(self._values[rows].sum(axis=1))] = np.nan
        self._inputs = np.vstack([self._inputs, inputs])

    def _compared(self, number: int, model: Simulator, outputs: Array) -> Array:
        misfit = self._parts[number].misfit
        if misfit.modelled != model.outputs:
            outputs = AtMeasuredPoints(model, misfit.modelled).taken_from(outputs)
        worked = np.isfinite(outputs.reshape(len(outputs), -1)).all(axis=1)
        if worked.any():
            reference = self._reference.setdefault(number, outputs[worked.argmax()].copy())
            outputs = misfit.aligned(outputs, reference)
        return outputs.reshape(len(outputs), -1)


def stored_pools(tree: xr.DataTree) -> list[xr.Dataset]:
    names = (numbered(GROUP, index) for index in range(len(tree.children)))
    return [tree[name].to_dataset() for name in names if name in tree.children]


def earlier_runs(path: Path, loaded: Sequence[LoadedModel], *, optional: bool) -> list[xr.Dataset]:
    """A store's or a table's runs under each loading, at the same inputs.

    Those of another model are refused or, if they are ``optional``, left out.
    """
    store = path.parent if path.name == GROUP else path
    if not is_store(store):
        try:
            return [_table_runs(path, loaded)]
        except InputError:
            if optional:
                return []
            raise
    pools = [one for one in stored_pools(open_tree(store)) if "round" in one]
    if not pools:
        raise InputError(
            f'{store} holds no runs. Give the store of a campaign with strategy = "surrogate" or '
            '"laplace", or a table of runs.'
        )
    reasons = []
    for candidate in dict.fromkeys(one.attrs["candidate"] for one in pools):
        own = [one for one in pools if one.attrs["candidate"] == candidate]
        matches = [_matching(own, one) for one in loaded]
        reasons += [one for one in matches if isinstance(one, str)]
        if len(found := [one for one in matches if not isinstance(one, str)]) == len(loaded):
            length = min(one.sizes["sample"] for one in found)
            return [one.isel(sample=slice(length)) for one in found]
    if optional:
        return []
    raise InputError(f"the runs in {store} are of another model: {reasons[0]}.")


def _table_runs(path: Path, loaded: Sequence[LoadedModel]) -> xr.Dataset:
    """A table's runs as those of the model. A run that lacks an output has failed."""
    model, outputs = loaded[0].model, loaded[0].model.outputs
    if len(loaded) > 1:
        raise InputError(
            f"a table holds the runs under one loading, but the experiments have {len(loaded)}. "
            "Give the store of an earlier campaign with these experiments."
        )
    runs, found, missing, others, _ = read_runs(
        path, model.parameters, (), outputs.channels, outputs.dt
    )
    if np.isnan(runs.inputs).any():
        raise InputError(f"{path}: every run needs all its parameters, but {missing}.")
    constants = {fold(name): value for name, value in model.constants.items()}
    for name, values in others.items():
        if fold(name) not in constants and np.nanmax(values) > np.nanmin(values):
            raise InputError(
                f"{name} varies in {path}, but is neither one of the parameters "
                f"{listing(model.parameters)} nor an output. Add it to them, or remove it."
            )
        if fold(name) in constants and not np.allclose(values, constants[fold(name)], 1e-6, 0):
            raise InputError(f"{name} is {constants[fold(name)]:g} here, but not so in {path}.")
    slack = 1e-2 * np.diff(outputs.time).min(initial=np.inf)
    if found.shape != outputs.shape or (
        found.has_times and outputs.has_times and (abs(found.time - outputs.time) > slack).any()
    ):
        raise InputError(f"{path} holds {found}, but the model gives {outputs}, at its own times.")
    for name, theirs, ours in zip(outputs.channels, found.units, outputs.units, strict=True):
        if theirs and ours and theirs != ours:
            raise InputError(f"{name} is in {theirs} in {path}, but the model gives it in {ours}.")
    runs.values[np.isnan(runs.values.reshape(len(runs.inputs), -1)).any(axis=1)] = np.nan
    return outputs_dataset(runs.values, outputs).merge(inputs_dataset(model, runs.inputs))


def _matching(pools: Sequence[xr.Dataset], loaded: LoadedModel) -> xr.Dataset | str:
    """The pool of this model and loading, or else how the most similar one differs."""

    def differences(pool: xr.Dataset) -> list[Any]:
        return list(loaded.identity.differences(json.loads(pool.attrs["model"])))

    pool, outputs = min(pools, key=lambda one: len(differences(one))), loaded.model.outputs
    made_for: Mapping[str, Any] = json.loads(pool.attrs["model"])
    if difference := loaded.identity.first_difference(made_for):
        return difference
    variable = output_variable(outputs)
    if variable not in pool or pool[variable].shape[1:] != outputs.shape:
        return f"its outputs are now {outputs}"
    return pool.sel(parameter=list(loaded.model.parameters))
