"""Each output against its input: measured, fitted, and in runs from the posterior."""

import math

import numpy as np
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError
from stochupd.io.store.view import StoreView, counts_points, texts
from stochupd.report.chart import Chart, Names, Style, grid, label, omission, pick, quantiles
from stochupd.report.colours import OBSERVED, RUNS, UPDATED
from stochupd.report.figures import figure
from stochupd.report.series import Series, first_of, named, series_in

_MOST_PANELS, _MOST_INPUTS = 9, 3
_MOST_TESTS, _MOST_RUNS = 20, 20
#: A longer history is drawn as dots, which unlike a line can be thinned without cutting corners.
_MOST_JOINED, _MOST_DOTS = 5000, 20_000
#: More rows than this get a band instead of an interval each, or small marks.
_FEW_ROWS = 100


def _inputs(store: StoreView, suffix: str) -> list[str]:
    """The names of an experiment's inputs. Outputs against time are in ``signals``."""
    fit = store.dataset("best_fit" + suffix)
    names = texts(fit["input"]) if "inputs" in fit else []
    return [name for name in names if name != "time" or counts_points(fit["time"])]


@figure(
    "Outputs against inputs",
    order=83,
    when=lambda store: any(_inputs(store, suffix) for suffix in store.suffixes("best_fit")),
)
def loops(
    store: StoreView, *, experiments: Names = None, channels: Names = None, inputs: Names = None
) -> Chart:
    """Each output against each input, measured and fitted. Tests that are rows are points."""
    given = {suffix: _inputs(store, suffix) for suffix in store.suffixes("best_fit")}
    series = [
        one
        for one in series_in(store, "best_fit", "residual")
        if given[one.suffix] and one.points > 1
    ]
    if not series:
        raise InputError(
            f"{store.path.name} has no fit to an experiment with inputs. It comes from a finished "
            "run with observations.inputs."
        )
    series = named(series, experiments, channels)
    names = list(dict.fromkeys(name for one in series for name in given[one.suffix]))
    chosen, fewer_inputs = pick(names, inputs, _MOST_INPUTS, "inputs")
    names = [names[index] for index in chosen]
    series = [one for one in series if set(names) & set(given[one.suffix])]
    shown, cut = first_of(series, _MOST_PANELS // len(names), experiments, channels, kind="outputs")
    pairs = [(one, name) for one in shown for name in names if name in given[one.suffix]]
    chart, panels = grid(len(pairs), height=3.0 if len(pairs) > 2 else 3.8)
    thinning = [_panel(axes, store, *pair) for axes, pair in zip(panels, pairs, strict=True)]
    caption = "Each output against its input, as measured and in the best fit."
    if store.has("posterior_predictive"):
        caption += " The posterior's spread holds the parameters' uncertainty, but no error."
    tests = max(store.tree["best_fit" + one.suffix].sizes["sample"] for one in shown)
    return chart.finish(
        caption,
        cut,
        fewer_inputs,
        omission(_MOST_TESTS, tests, "tests"),
        f"At most {_MOST_DOTS:,} points of each are shown." * any(thinning),
    )


def _panel(axes: Axes, store: StoreView, series: Series, name: str) -> bool:
    """Draw ``series`` against the input ``name``, and return whether its points were thinned."""
    fit, step = store.dataset("best_fit" + series.suffix), math.ceil(series.points / _MOST_DOTS)
    across = fit["inputs"].sel(input=name)[: series.points : step].to_numpy()
    fitted = series.read(store, "best_fit", "fitted")[::step].to_numpy()
    measured = fitted + series.read(store, "best_fit", "residual")[:_MOST_TESTS, ::step].to_numpy()
    by_row, runs = fit.attrs.get("by_row"), np.empty((0, len(across)))
    if store.has("posterior_predictive" + series.suffix):
        most = None if by_row else min(_MOST_RUNS, 3 * _MOST_DOTS // len(across))
        runs = series.read(store, "posterior_predictive")[:most, ::step].to_numpy()
    if by_row:
        _rows(axes, across, measured, fitted, runs, is_curve=fit.sizes["input"] == 1)
    else:
        _history(axes, across, measured, fitted, runs)
    axes.set(xlabel=label(name), ylabel=label(series.channel, series.units))
    axes.locator_params(axis="x", nbins=4)
    series.name_panel(axes, store, "best_fit")
    return step > 1


def _history(axes: Axes, across: Array, measured: Array, fitted: Array, runs: Array) -> None:
    for curves, colour, width, key in (
        (runs, RUNS, 0.8, "runs from the posterior"),
        (measured, OBSERVED, 1.4, "observed"),
        (fitted[None], UPDATED, 0.8, "best fit"),
    ):
        style: Style = {"color": colour, "linewidth": width, "rasterized": True}
        if len(across) > _MOST_JOINED:
            style |= {"linestyle": "", "marker": "o", "markersize": 1.2 * width, "mew": 0}
        elif curves is measured and (len(across) <= _FEW_ROWS or np.isnan(measured).any()):
            style |= {"marker": "."}  # A line would not show a value between two missing ones.
        for curve in curves:
            axes.plot(across, curve, label=key, **style)


def _rows(
    axes: Axes, across: Array, measured: Array, fitted: Array, runs: Array, *, is_curve: bool
) -> None:
    """The fit ``is_curve`` of this input only if the model has no other."""
    order, few = np.argsort(across), len(across) <= _FEW_ROWS
    if len(runs):
        lower, _, upper = quantiles(runs)[:, order]
        draw = axes.fill_between if is_curve and not few else axes.vlines
        style: Style = {"color": RUNS, "linewidth": 4 if few else 0.8, "rasterized": True}
        draw(across[order], lower, upper, label="posterior, 5–95 %", **style)
    style = {"markersize": 5 if few else 1.5, "rasterized": True}
    places = np.tile(across, len(measured))
    axes.plot(places, measured.ravel(), "o", color=OBSERVED, mew=0, label="observed", **style)
    form = "-" if is_curve else "_"
    axes.plot(across[order], fitted[order], form, color=UPDATED, lw=1, label="best fit", **style)
