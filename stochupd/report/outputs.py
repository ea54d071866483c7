"""Scalar outputs: the observed ones against the model's, before and after updating."""

import re
from collections import defaultdict
from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.report.chart import (
    OBSERVED,
    PRIOR,
    UPDATED,
    Chart,
    Names,
    Style,
    count_along,
    grid,
    hide_density_axis,
    histogram,
    label,
    pick,
    quantiles,
    span,
    thinned,
    triangle,
)
from stochupd.report.source import Source, texts

_MOST_PAIRED = 5
_MOST_HISTOGRAMS = 16
_MOST_CHANNELS = 120
_MOST_KINDS = 6
_MOST_TESTS = 50
_MOST_NAMED = 12


def outputs(source: Source, channels: Names = None) -> Chart:
    updated = source.require("posterior_predictive", "a finished run with scalar outputs")
    if source.has_signals:
        raise InputError(f"the outputs of {source.path.name} are signals. Use figures.signals.")
    observed = source.dataset("observed_data")["outputs"]
    if source.method == "distribution":
        return _ensembles(source, observed, channels)
    if source.has("modes"):
        return _modes(source, observed)
    return _one_structure(source, observed, updated["outputs"], channels)


def _ensembles(source: Source, stored: xr.DataArray, channels: Names) -> Chart:
    """Many specimens: the clouds have to coincide."""
    names, units = texts(stored["channel"]), texts(stored["units"])
    chosen, cut = pick(names, channels, _MOST_HISTOGRAMS, "outputs")
    features = source.require("features", "a finished run").isel(channel=chosen, window=0)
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
                style: Style = {
                    "color": colour,
                    "alpha": alpha,
                    "linewidths": 0,
                    "rasterized": True,
                }
                panels[row, column].scatter(*points, s=8, **style)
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
    source: Source, observed: xr.DataArray, updated: xr.DataArray, channels: Names
) -> Chart:
    """A row for each kind of output, such as f1, f2, ...: the values, and what the fit leaves."""
    names, units = texts(observed["channel"]), texts(observed["units"])
    chosen, cut = pick(names, channels, _MOST_CHANNELS, "outputs")
    kinds = defaultdict(list)
    for index in chosen:
        kinds[re.sub(r"[\d_]+$", "", names[index]) or "output", units[index]].append(names[index])
    shown = list(kinds.items())[: _MOST_KINDS if channels is None else 3 * _MOST_KINDS]
    if len(shown) < len(kinds):
        cut = f"{sum(len(one) for _, one in shown)} of the {len(names):,} outputs are shown."
    chart = Chart(0.6 + 2.4 * len(shown))
    for row, ((kind, unit), members) in zip(chart.panels(len(shown), 2), shown, strict=True):
        if source.has("prior_predictive"):
            prior = source.dataset("prior_predictive")["outputs"].sel(channel=members).to_numpy()
            _intervals(row[0], quantiles(prior), PRIOR, "prior, 90 %", 9)
        tests, runs = (one.sel(channel=members).to_numpy() for one in (observed, updated))
        _compare(row[0], row[1], tests, runs, kind, unit)
        for axes in row:
            _name_places(axes, members)
    return chart.finish(
        "Left: the observations and the model's outputs. Right: the same, less the updated "
        "model's median. The intervals hold the parameters' uncertainty but no measurement error, "
        "so observations scatter around them. A trend on the right points to a fault of the model.",
        cut,
    )


def _modes(source: Source, observed: xr.DataArray) -> Chart:
    modes = source.dataset("modes")
    frequencies = modes["frequency"].to_numpy()
    chart = Chart(3.0)
    panels = chart.panels(1, 3 if "mac" in modes else 2)[0]
    # The measured frequencies come first, and the shapes after them.
    measured = observed[:, : frequencies.shape[1]].to_numpy()
    _compare(panels[0], panels[1], measured, frequencies, "frequency", "Hz")
    if "mac" in modes:
        _intervals(panels[2], quantiles(modes["mac"].to_numpy()), UPDATED, "", 3)
        panels[2].set_ylabel("MAC with the first test")
    for axes in panels:
        count_along(axes, "measured mode")
        axes.set_xlim(0.5, frequencies.shape[1] + 0.5)
    return chart.finish(
        "Each measured mode against the mode of the updated model that it was paired with. The "
        "intervals hold the parameters' uncertainty but no measurement error."
    )


def _compare(
    whole: Axes, rest: Axes, observed: Array, updated: Array, name: str, units: str
) -> None:
    band, tests = quantiles(updated), thinned(observed, _MOST_TESTS)
    places = np.broadcast_to(np.arange(1, band.shape[1] + 1), tests.shape)
    for axes, centre in ((whole, 0), (rest, band[1])):
        _intervals(axes, band - centre, UPDATED, "updated, median and 90 %", 3)
        style: Style = {
            "s": 22,
            "color": OBSERVED,
            "edgecolors": "black",
            "linewidths": 0.4,
            "zorder": 3,
        }
        axes.scatter(places, tests - centre, label="observed", rasterized=True, **style)
    rest.axhline(0, color=PRIOR, linewidth=0.8, zorder=0)
    whole.set_ylabel(label(name, units, 22))
    rest.set_ylabel(label("less the median", units, 22))


def _intervals(axes: Axes, band: Array, colour: str, key: str, width: float) -> None:
    places = np.arange(1, band.shape[1] + 1)
    width *= min(1.0, 25 / len(places))
    axes.vlines(places, band[0], band[2], color=colour, linewidth=width, alpha=0.5, label=key)
    axes.plot(places, band[1], "_", color=colour, markersize=12 * min(1.0, 20 / len(places)))


def _name_places(axes: Axes, names: list[str]) -> None:
    places = thinned(np.arange(len(names)), _MOST_NAMED)
    labels = [label(names[place], width=18) for place in places]
    if len(labels) * max(map(len, labels)) > 40:
        axes.set_xticks(places + 1, labels, rotation=45, ha="right")
    else:
        axes.set_xticks(places + 1, labels)
    axes.set_xlim(0.4, len(names) + 0.6)
