"""``stochupd simulate``: a run of the campaign's model for each row of a table."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field
from threadpoolctl import threadpool_limits

from stochupd.campaign.file import apply_overrides, validate
from stochupd.campaign.joint_prior import Constraints, KnownDependence, prior_of
from stochupd.campaign.models.choice import AnyModel
from stochupd.campaign.priors import Priors
from stochupd.core.arrays import Array, stream
from stochupd.core.errors import InputError, naming, suggest
from stochupd.core.limits import MAX_CSV_VALUES, MAX_PARAMETERS, MAX_SAMPLES
from stochupd.core.table import NumberIsConstant, ParameterName, Table
from stochupd.core.wording import listing
from stochupd.execution.settings import ClusterTable
from stochupd.execution.start import start_executor
from stochupd.io.export import write_columns
from stochupd.io.store.datasets import consolidate, output_variable
from stochupd.io.store.writer import is_unused
from stochupd.io.tables import NumericTable, read_table
from stochupd.io.toml import read_toml
from stochupd.models.simulator import Simulator
from stochupd.models.tally import Tally, counting
from stochupd.runtime.context import Progress
from stochupd.runtime.ensemble import simulate_draft
from stochupd.runtime.scratch import scratch_beside, scratch_context

_TRIALS = 20


class _Parameter(Table):
    constant: float | None = None


class _Simulation(Table):
    """The part of a campaign that a simulation needs."""

    model: AnyModel
    cluster: ClusterTable = ClusterTable()
    parameters: dict[ParameterName, Annotated[_Parameter, NumberIsConstant]] = Field(
        {}, max_length=MAX_PARAMETERS
    )


class _Design(Table):
    """The part that drawing its rows needs besides."""

    seed: int = Field(1, ge=0)
    parameters: Priors
    dependence: list[KnownDependence] = Field(default_factory=list)
    constraints: Constraints = Field(default_factory=list)


def simulate_table(
    campaign: Path,
    overrides: Iterable[str],
    inputs: Path | int,
    out: Path,
    workers: int | None = None,
    observer: Callable[[Progress], None] | None = None,
    *,
    as_table: bool = False,
    remark: Callable[[str], None] = lambda message: None,
) -> Tally:
    """Write the outputs to ``out``, which appears whole or not at all. A failed run is NaN.

    ``inputs`` is a table, or the number of rows to draw from the priors. With drawn rows, or
    ``as_table``, the parameters and the campaign's constants are written too.
    ``remark`` is told what the user should know about the table and the model.
    """
    as_csv = out.suffix.lower() == ".csv"
    if not as_csv and out.suffix.lower() != ".zarr":
        raise InputError(f"--out {out}: the name must end in .csv or .zarr.")
    _require_free(out)
    tables, table = _load(campaign, list(overrides), inputs)
    with threadpool_limits(1):
        model, rows = _model_and_rows(campaign, tables, table, remark)
        written = dict(zip(model.parameters, rows.T, strict=True))
        if as_table := as_table or isinstance(inputs, int):
            fixed = (name for name in tables.parameters if name not in written)
            written |= {name: np.full(len(rows), model.constants[name]) for name in fixed}
            taken = [*model.outputs.channels, *("sample", "time") * model.outputs.are_signals]
            if both := written.keys() & set(taken):
                raise InputError(f"the table would have two columns {min(both)}. Rename one.")
        if as_csv and len(rows) * np.prod(model.outputs.shape) > MAX_CSV_VALUES:
            raise InputError(
                f"--out {out}: {len(rows):,} runs give more than {MAX_CSV_VALUES:,} values, the "
                "limit for a CSV file. Give a name that ends in .zarr."
            )
        with scratch_beside(out) as folder:
            draft, tally = _run(tables, model, rows, written, folder, out, workers, observer)
            _require_free(out)
            if as_csv:
                _write_table(draft, model, written if as_table else {}, out)
            else:
                consolidate(draft)
                draft.replace(out)
    return tally


def _require_free(out: Path) -> None:
    if not is_unused(out) or (out.is_dir() and out.suffix.lower() == ".csv"):
        raise InputError(f"{out} exists already. Delete it, or give another --out.")


def _load(
    campaign: Path, overrides: list[str], inputs: Path | int
) -> tuple[_Simulation, NumericTable]:
    given, folder = read_toml(campaign), campaign.resolve().parent
    apply_overrides(given, overrides)
    used = {**_Simulation.model_fields, **(_Design.model_fields if isinstance(inputs, int) else {})}
    for key in (override.partition("=")[0].split(".")[0].strip() for override in overrides):
        if key not in used:
            raise InputError(f"--set {key}: a simulation does not use this. {suggest(key, used)}")
    needed = {key: value for key, value in given.items() if key in _Simulation.model_fields}
    if isinstance(parameters := needed.get("parameters"), dict):
        needed["parameters"] = {name: _constant_of(one) for name, one in parameters.items()}
    tables = validate(_Simulation, needed, folder, str(campaign))
    if not isinstance(inputs, int):
        return tables, read_table(inputs)
    if not 1 <= inputs <= MAX_SAMPLES:
        raise InputError(f"--draws must be from 1 to {MAX_SAMPLES:,}.")
    needed = {key: value for key, value in given.items() if key in _Design.model_fields}
    with naming("--draws needs a prior for each parameter: "):
        design = validate(_Design, needed, folder, str(campaign))
    prior = prior_of(design.parameters, design.dependence, design.constraints)
    rows = prior.draw(inputs, stream(design.seed, "table"))
    return tables, NumericTable(campaign, tuple(prior.names), ("",) * rows.shape[1], rows)


def _constant_of(parameter: Any) -> Any:
    """A parameter's table without its distribution, which belongs to the method."""
    if not isinstance(parameter, dict):
        return parameter
    return {"constant": parameter.get("constant")}


def _model_and_rows(
    campaign: Path, tables: _Simulation, table: NumericTable, remark: Callable[[str], None]
) -> tuple[Simulator, Array]:
    model = tables.model.simulator()
    given = {name: one.constant for name, one in tables.parameters.items()}
    columns = list(filter(None, table.names))
    known = list(dict.fromkeys([*given, *(model.accepted or ())])) or columns
    # A column that is exactly one parameter's is not also that of another in a different case.
    found = {name: table.find(name) for name in known}
    positions = {
        name: position
        for name, position in found.items()
        if position is not None
        and (table.names[position] == name or table.names[position] not in known)
    }
    absent = [
        name for name, constant in given.items() if constant is None and name not in positions
    ]
    if absent or not positions:
        named = listing(columns)
        raise InputError(
            f"{table.path} has no column for {listing(absent or known) or 'any parameter'}. "
            + (f"Its columns are {named}. " if named else "It has no header. ")
            + "Name a column after each parameter that is not a constant in [parameters]."
        )
    rows = table.select([position + 1 for position in positions.values()])
    if len(rows) > MAX_SAMPLES:
        raise InputError(f"{table.path} has {len(rows):,} rows; the limit is {MAX_SAMPLES:,}.")
    constants = {n: one for n, one in given.items() if one is not None and n not in positions}
    try:
        with counting():
            model = model.bind(list(positions), constants).probed(rows[:_TRIALS])
    except InputError as error:
        raise InputError(f"{campaign}: {error}") from None
    remarks = [*table.notes, *model.notes, *model.warnings]
    if unused := [one for one in table.numeric_columns if one not in positions.values()]:
        remarks.append(f"Not parameters, and not used: {listing(list(map(table.label, unused)))}.")
    if replaced := [name for name in positions if given.get(name) is not None]:
        remarks.append(f"The table's values replace the constants {listing(replaced)}.")
    for message in remarks:
        remark(message)
    return model, rows


def _run(
    tables: _Simulation,
    model: Simulator,
    rows: Array,
    written: dict[str, Array],
    folder: Path,
    out: Path,
    workers: int | None,
    observer: Callable[[Progress], None] | None,
) -> tuple[Path, Tally]:
    """Simulate in a scratch store in ``folder``, and return the dataset's place there."""
    inputs = (("sample", "parameter"), np.column_stack(list(written.values())))
    beside = xr.Dataset({"inputs": inputs}, coords={"parameter": list(written)})
    # A cluster's logs go beside ``out``, where they outlive the scratch folder.
    with (
        start_executor(tables.cluster, out, workers=workers) as executor,
        scratch_context(folder, executor, 0, tables.model.max_failed, observer) as context,
    ):
        context.report("simulating")
        draft = simulate_draft(context, "outputs", model, rows, beside)
    return draft, context.tally


def _write_table(draft: Path, model: Simulator, inputs: dict[str, Array], out: Path) -> None:
    """A column for each input and output. Signals follow in turn, under ``sample`` and ``time``."""
    outputs = model.outputs
    with xr.open_dataset(draft, engine="zarr", consolidated=False) as dataset:
        values = dataset[output_variable(outputs)].to_numpy()
    columns: dict[str, Any] = dict(inputs)
    if outputs.are_signals:
        times = np.array([float(f"{time:.12g}") for time in outputs.time])
        columns = {"sample": np.arange(len(values))[:, None], "time": times}
        columns |= {name: column[:, None] for name, column in inputs.items()}
    write_columns(out, columns | dict(zip(outputs.channels, values.swapaxes(0, 1), strict=True)))
