"""``stochupd export``: a group of a store, or its summary, as a file for other programs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stochupd.core.errors import InputError, suggest
from stochupd.core.wording import listing
from stochupd.io.export import write_columns, write_mat, write_netcdf
from stochupd.io.store.reader import open_tree, read_summary
from stochupd.io.store.view import StoreView, counts_points
from stochupd.io.text import check_size

#: The parts of the summary that are tables, and what their rows are.
_SUMMARY_TABLES = {"summary": ("estimates", "quantity"), "candidates": ("candidates", "candidate")}
_RUN_FIGURES = ("method", "status", "simulator_runs", "failed_runs")
#: Dimensions whose entries become columns of a CSV file, instead of rows.
_ACROSS = ("channel", "parameter")
_BY_EXPERIMENT = ("observed_data", "best_fit", "prior_predictive", "posterior_predictive", "modes")


def export(store: Path, out: Path, group: str, *, overwrite: bool = False) -> list[str]:
    """Write ``group``, or "summary" or "candidates", to ``out``. Returns any warnings."""
    suffix = out.suffix.lower()
    if suffix not in {".csv", ".nc", ".mat"}:
        raise InputError(f"--out {out}: the name must end in .csv, .nc or .mat.")
    summary = read_summary(store)
    if out.is_dir() or (out.exists() and not overwrite):
        raise InputError(f"{out} exists already. Give another --out, or add --overwrite.")
    view = StoreView(store, open_tree(store), summary)
    dataset = _dataset(view, group)
    check_size(store / group, dataset.nbytes, " once unpacked")
    remarks = list(summary["warnings"])
    if summary["status"] != "complete":
        remarks.append(f"the run is {summary['status']}, not complete.")
    if group in _BY_EXPERIMENT and (others := [group + end for end in view.suffixes(group)[1:]]):
        remarks.append(f"{group} is of one experiment. The others are in {listing(others)}.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        if suffix == ".csv":
            columns, left_out = _columns(dataset)
            write_columns(out, columns)
            if left_out:
                remarks.append(
                    f"{listing(left_out)} do not fit in this table; .nc and .mat hold all."
                )
        else:
            (write_netcdf if suffix == ".nc" else write_mat)(out, dataset)
    except OSError as error:
        raise InputError(f"{out}: cannot write there: {error.strerror}.") from None
    return remarks


def _dataset(view: StoreView, group: str) -> xr.Dataset:
    store, tree, summary = view.path, view.tree, view.summary
    tables = [name for name, (key, _) in _SUMMARY_TABLES.items() if summary.get(key)]
    groups = [name for name, node in tree.children.items() if node.data_vars]
    if group in tables:
        return _summary_dataset(summary, *_SUMMARY_TABLES[group])
    if group not in groups:
        advice = suggest(group, groups + tables) if groups else ""
        state = "" if summary["status"] == "complete" else f" The run is {summary['status']}."
        raise InputError(f"{store} has no {group}.{state} {advice}".strip())
    dataset = tree.children[group].to_dataset()
    if "time" in dataset.dims and counts_points(dataset["time"]):
        dataset = dataset.assign_coords(time=np.arange(dataset.sizes["time"])).rename(time="point")
    # Zarr keeps no order among a group's arrays.
    order = [name for name in dataset.attrs.get("quantities", ()) if name in dataset.data_vars]
    return dataset[order + sorted(map(str, set(dataset.data_vars) - set(order)))]


def _summary_dataset(summary: Mapping[str, Any], key: str, dimension: str) -> xr.Dataset:
    rows: Mapping[str, Mapping[str, Any]] = summary[key]
    figures = dict.fromkeys(
        name for row in rows.values() for name, one in row.items() if isinstance(one, int | float)
    )
    dataset = xr.Dataset(
        {
            name: (dimension, np.array([row.get(name) for row in rows.values()], dtype=float))
            for name in figures
        },
        coords={dimension: list(rows)},
        attrs={name: summary[name] for name in (*_RUN_FIGURES, "warnings")},
    )
    for name in ("log_evidence", "log_evidence_error"):
        if name not in dataset and summary[name] is not None:
            dataset[name] = summary[name]
    return dataset


def _columns(dataset: xr.Dataset) -> tuple[dict[str, Any], list[str]]:
    """The group as the columns of one table, and the variables that lie along other dimensions."""
    spread: dict[str, xr.DataArray] = {}
    named = (*_ACROSS, "input") if "input" in dataset.coords else _ACROSS
    for name, variable in dataset.data_vars.items():
        across = next((one for one in named if one in variable.dims and variable.ndim > 1), None)
        if across is None:
            spread[str(name)] = variable
            continue
        alone = sum(across in one.dims for one in dataset.data_vars.values()) == 1
        for position, label in enumerate(dataset[across].to_numpy().tolist()):
            plain = alone and str(label) not in {*spread, *dataset.variables}
            spread[str(label) if plain else f"{name}_{label}"] = variable.isel({across: position})
    shapes = [variable.dims for variable in spread.values()]
    main = max(shapes, key=lambda dims: (bool(dims), sum(set(one) <= set(dims) for one in shapes)))
    sizes = {dimension: dataset.sizes[dimension] for dimension in main}
    fitting = {name: one for name, one in spread.items() if set(one.dims) <= set(main)}
    columns = {str(dimension): dataset[dimension] for dimension in main} | fitting
    return (
        {name: one.variable.set_dims(sizes).to_numpy() for name, one in columns.items()},
        [name for name in spread if name not in fitting],
    )
