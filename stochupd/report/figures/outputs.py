"""Scalar outputs: the observed ones against the model's, before and after updating."""

import re
from collections import defaultdict
from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.io.store.view import StoreView, texts
from stochupd.report.chart import (
    Chart,
    Names,
    Style,
    count_along,
    grid,
    hide_density_axis,
    histogram,
    label,
    omission,
    pick,
    quantiles,
    scatter_draws,
    span,
    thinned,
    triangle,
)
from stochupd.report.colours import OBSERVED, PRIOR, UPDATED
from stochupd.report.figures import figure

_MOST_PAIRED = 5
_MOST_HISTOGRAMS = 16
_MOST_CHANNELS = 120
_MOST_KINDS = 8
_MOST_TESTS = 50
_MOST_NAMED = 12
_NO_ERROR = (
    "The intervals hold the parameters' uncertainty but no measurement error, so observations "
    "scatter around them."
)


@figure(
    "Observed and updated outputs",
    order=70,
    when=lambda store: store.has_updated_outputs and not store.has_signals,
)
def outputs(store: StoreView, *, channels: Names = None) -> Chart:
    """Observed scalar outputs against the model's, before and after updating."""
    updated = store.require("posterior_predictive", "a finished run with scalar outputs")
    if store.has_signals:
        raise InputError(f"the outputs of {store.path.name} are signals. Use figures.signals.")
    observed = store.dataset("observed_data")["outputs"]
    if store.method == "distribution":
        return _ensembles(store, observed, channels)
    if store.has("modes"):
        return _modes(store, observed)
    return _one_structure(store, observed, updated["outputs"], channels)


def _ensembles(store: StoreView, stored: xr.DataArray, channels: Names) -> Chart:
    """The distribution of many specimens' outputs: observed, before updating and calibrated."""
    names, units = texts(stored["channel"]), texts(stored["units"])
    chosen, cut = pick(names, channels, _MOST_HISTOGRAMS, "outputs")
    features = store.require("features", "a finished run").isel(channel=chosen, window=0)
    observed, prior, updated = (features[k].to_numpy() for k in ("observed", "prior", "calibrated"))
    limits = [span(*pair, margin=0.2) for pair in zip(observed.T, updated.T, strict=True)]
    labels = [label(names[index], units[index], 22) for index in chosen]
    if len(chosen) <= _MOST_PAIRED:
        chart, panels = triangle(labels, limits, diagonal=True)
        diagonal = [panels[index, index] for index in range(len(chosen))]
        clouds = ((prior, PRIOR, 0.4), (updated, UPDATED, 0.6), (observed, OBSERVED, 0.8))
        for column, row in combinations(range(len(chosen)), 2):
            for values, colour, alpha in clouds:
                points = thinned(values, max(len(updated), 500))[:, [column, row]].T
                scatter_draws(panels[row, column], *points, s=8, color=colour, alpha=alpha)
    else:
        chart, diagonal = grid(len(chosen), 4, height=1.7)
        for axes, text, ends in zip(diagonal, labels, limits, strict=True):
            axes.set(xlabel=text, xlim=ends)
            hide_density_axis(axes)
    for index, (axes, ends) in enumerate(zip(diagonal, limits, strict=True)):
        filled: Style = {"fill": True, "alpha": 0.55}
        histogram(axes, observed[:, index], ends, color=OBSERVED, label="observed", **filled)
        histogram(axes, prior[:, index], ends, color=PRIOR, label="before updating")
        histogram(axes, updated[:, index], ends, color=UPDATED, linewidth=1.5, label="calibrated")
    return chart.finish(
        f"The outputs of the {len(observed):,} observed specimens, and of runs drawn from the "
        "calibrated distribution, which should cover the same ground. Runs from all over the "
        "supports (before updating) may lie far outside these axes.",
        cut,
    )


def _one_structure(
    store: StoreView, observed: xr.DataArray, updated: xr.DataArray, channels: Names
) -> Chart:
    """A panel for each kind of output, such as f1, f2, ..., and one for its residuals."""
    names, units = texts(observed["channel"]), texts(observed["units"])
    chosen, _ = pick(names, channels, _MOST_CHANNELS, "outputs")
    kinds = defaultdict(list)
    for index in chosen:
        kinds[re.sub(r"[\d_]+$", "", names[index]) or "output", units[index]].append(names[index])
    shown = list(kinds.items())[: _MOST_KINDS if channels is None else 3 * _MOST_KINDS]
    caption = f"The observations and the model's outputs. {_NO_ERROR}"
    # With one output in a panel, taking the median away would show nothing new.
    if len(kinds) == len(chosen):
        chart, panels = grid(len(shown), 4)
        rows = [[axes] for axes in panels]
    else:
        chart = Chart(0.6 + 2.4 * len(shown))
        rows = chart.panels(len(shown), 2).tolist()
        caption += " Right: less the updated median. A trend there points to a fault of the model."
    for row, ((kind, unit), members) in zip(rows, shown, strict=True):
        if store.has("prior_predictive"):
            prior = store.dataset("prior_predictive")["outputs"].sel(channel=members).to_numpy()
            _intervals(row[0], quantiles(prior), PRIOR, "prior, 90 %", 9)
        tests, runs = (one.sel(channel=members).to_numpy() for one in (observed, updated))
        _compare(row, tests, runs, kind, unit)
        for axes in row:
            _label_outputs(axes, members)
    count = sum(len(members) for _, members in shown)
    asked = len(names if channels is None else chosen)
    return chart.finish(caption, omission(count, asked, "outputs"), _tests_left_out(observed))


def _modes(store: StoreView, observed: xr.DataArray) -> Chart:
    modes = store.dataset("modes")
    frequencies = modes["frequency"].to_numpy()
    chart = Chart(3.0)
    panels = chart.panels(1, 3 if "mac" in modes else 2)[0].tolist()
    # The measured frequencies come first, and the shapes after them.
    measured = observed[:, : frequencies.shape[1]].to_numpy()
    _compare(panels[:2], measured, frequencies, "frequency", "Hz")
    if "mac" in modes:
        # Mode by mode, since one without a shape has no MAC in any run.
        band = np.column_stack([quantiles(mac) for mac in modes["mac"].to_numpy().T])
        _intervals(panels[2], band, UPDATED, "", 3)
        panels[2].set_ylabel("MAC with the first test")
    numbers, places = modes["mode"].to_numpy(), np.arange(1, frequencies.shape[1] + 1)
    for axes in panels:
        count_along(axes, "measured mode")
        axes.set_xlim(0.5, len(numbers) + 0.5)
        if (numbers != places).any():
            axes.set_xticks(thinned(places, _MOST_NAMED), thinned(numbers, _MOST_NAMED).astype(str))
    return chart.finish(
        f"Each measured mode against the updated model's mode that it is paired with. {_NO_ERROR}",
        _tests_left_out(observed),
    )


def _tests_left_out(observed: xr.DataArray) -> str:
    count = len(thinned(np.arange(len(observed)), _MOST_TESTS))
    return omission(count, len(observed), "tests")


def _compare(panels: list[Axes], observed: Array, updated: Array, name: str, units: str) -> None:
    """Plot ``(test, output)`` against ``(run, output)``, and in a second panel the residuals."""
    band, tests = quantiles(updated), thinned(observed, _MOST_TESTS)
    places = np.broadcast_to(np.arange(1, band.shape[1] + 1), tests.shape)
    style: Style = {"s": 22, "color": OBSERVED, "edgecolors": "black", "linewidths": 0.4}
    for axes, centre, text in zip(panels, (0, band[1]), (name, "less the median"), strict=False):
        _intervals(axes, band - centre, UPDATED, "updated, median and 90 %", 3)
        axes.scatter(places, tests - centre, label="observed", rasterized=True, zorder=3, **style)
        axes.set_ylabel(label(text, units, 22))
    for axes in panels[1:]:
        axes.axhline(0, color=PRIOR, linewidth=0.8, zorder=0)


def _intervals(axes: Axes, band: Array, colour: str, key: str, width: float) -> None:
    places = np.arange(1, band.shape[1] + 1)
    width *= min(1.0, 25 / len(places))
    axes.vlines(places, band[0], band[2], color=colour, linewidth=width, alpha=0.5, label=key)
    axes.plot(places, band[1], "_", color=colour, markersize=12 * min(1.0, 20 / len(places)))


def _label_outputs(axes: Axes, names: list[str]) -> None:
    places = thinned(np.arange(len(names)), _MOST_NAMED)
    labels = [label(names[place], width=18) for place in places]
    if len(labels) * max(map(len, labels)) > 40:
        axes.set_xticks(places + 1, labels, rotation=45, ha="right")
    else:
        axes.set_xticks(places + 1, labels)
    axes.set_xlim(0.4, len(names) + 0.6)
