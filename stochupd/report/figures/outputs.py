"""Scalar outputs: the observed ones against the model's, before and after updating."""

import re
from collections import defaultdict
from itertools import combinations, zip_longest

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
from stochupd.report.series import Series, first_of, left_out, named, series_in

_MOST_PAIRED = 5
_MOST_HISTOGRAMS = 16
_MOST_CHANNELS = 120
_MOST_KINDS, _MOST_MODAL = 8, 4
_MOST_TESTS = 50
_MOST_NAMED = 12
_NO_ERROR = (
    "The intervals hold the parameters' uncertainty but no measurement error, so observations "
    "scatter around them."
)


def _numbers(store: StoreView) -> list[Series]:
    series = series_in(store, "observed_data", beside="posterior_predictive")
    return [one for one in series if one.points == 1]


@figure(
    "Observed and updated outputs",
    order=70,
    when=lambda store: store.has_updated_outputs and bool(_numbers(store)),
)
def outputs(store: StoreView, *, experiments: Names = None, channels: Names = None) -> Chart:
    """Observed scalar outputs against the model's, before and after updating."""
    store.require("posterior_predictive", "a finished run with scalar outputs")
    if not (series := _numbers(store)):
        raise InputError(f"the outputs of {store.path.name} are signals. Use figures.signals.")
    series = named(series, experiments, None)
    if store.method == "distribution":
        return _ensembles(store, store.dataset("observed_data")["outputs"], channels)
    # Modes and other numbers are drawn differently, so the first experiment's kind is shown.
    is_modal = {one.suffix: store.has("modes" + one.suffix) for one in series}
    alike = [one for one in series if is_modal[one.suffix] == is_modal[series[0].suffix]]
    if is_modal[series[0].suffix]:
        firsts = list({one.suffix: one for one in alike}.values())
        shown, _ = first_of(firsts, _MOST_MODAL, experiments)
        return _modes(store, shown, omission(len(shown), len(is_modal), "experiments"))
    cut = "Experiments with modes are not shown." * any(is_modal.values())
    return _one_structure(store, named(alike, None, channels), channels, cut)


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


def _one_structure(store: StoreView, series: list[Series], channels: Names, cut: str) -> Chart:
    """A panel for each kind of output, such as f1, f2, ..., and one for its residuals."""
    chosen, _ = first_of(series, _MOST_CHANNELS, channels)
    kinds = defaultdict(list)
    for one in chosen:
        kinds[re.sub(r"[\d_]+$", "", one.channel) or "output", one.units].append(one)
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
    several, most_tests = len(store.suffixes("observed_data")) > 1, 0
    for row, ((kind, unit), members) in zip(rows, shown, strict=True):
        if store.has("prior_predictive"):
            prior = _columns(store, "prior_predictive", members)
            _intervals(row[0], quantiles(prior), PRIOR, "prior, 90 %", 9)
        tests = _columns(store, "observed_data", members)
        _compare(row, tests, _columns(store, "posterior_predictive", members), kind, unit)
        most_tests = max(most_tests, len(tests))
        names = [f"{one.experiment}: " * several + one.channel for one in members]
        for axes in row:
            _label_outputs(axes, names)
    drawn = [one for _, members in shown for one in members]
    return chart.finish(
        caption, left_out(drawn, series, "outputs"), cut, _tests_left_out(most_tests)
    )


def _columns(store: StoreView, group: str, series: list[Series]) -> Array:
    """``(sample, series)``, with NaN where an experiment has fewer samples than another."""
    columns = [one.read(store, group).to_numpy()[:, 0] for one in series]
    return np.array(list(zip_longest(*columns, fillvalue=np.nan)))


def _modes(store: StoreView, experiments: list[Series], cut: str) -> Chart:
    """A row for the experiment of each of these series."""
    chart, most_tests = Chart(0.5 + 2.5 * len(experiments)), 0
    groups = [store.dataset("modes" + one.suffix) for one in experiments]
    rows = chart.panels(len(groups), 2 + any("mac" in modes for modes in groups)).tolist()
    for panels, one, modes in zip(rows, experiments, groups, strict=True):
        frequencies = modes["frequency"].to_numpy()
        # The measured frequencies come first, and the shapes after them.
        measured = store.dataset("observed_data" + one.suffix)["outputs"][:, : modes.sizes["mode"]]
        _compare(panels[:2], measured.to_numpy(), frequencies, "frequency", "Hz")
        one.name_panel(panels[0], store, "observed_data")
        most_tests = max(most_tests, len(measured))
        if "mac" in modes:
            _intervals(panels[2], quantiles(modes["mac"].to_numpy()), UPDATED, "", 3)
            panels[2].set_ylabel("MAC with the first test")
        elif len(panels) > 2:
            panels.pop().remove()
        numbers, places = modes["mode"].to_numpy(), np.arange(1, frequencies.shape[1] + 1)
        for axes in panels:
            count_along(axes, "measured mode")
            axes.set_xlim(0.5, len(numbers) + 0.5)
            if (numbers != places).any():
                labels = thinned(numbers, _MOST_NAMED).astype(str)
                axes.set_xticks(thinned(places, _MOST_NAMED), labels)
    return chart.finish(
        f"Each measured mode against the updated model's mode that it is paired with. {_NO_ERROR}",
        cut,
        _tests_left_out(most_tests),
    )


def _tests_left_out(tests: int) -> str:
    return omission(len(thinned(np.arange(tests), _MOST_TESTS)), tests, "tests")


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
