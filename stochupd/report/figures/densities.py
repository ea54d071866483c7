"""The calibrated distribution of each parameter."""

import numpy as np
from matplotlib.axes import Axes

from stochupd.core.errors import InputError
from stochupd.io.store.view import StoreView, shown_units, texts
from stochupd.report.chart import (
    Chart,
    Names,
    Style,
    grid,
    histogram,
    label,
    pick,
    span,
)
from stochupd.report.colours import OBSERVED, UPDATED
from stochupd.report.figures import figure

_MOST_PARAMETERS = 12
_ORIGIN = 'a finished run of method = "distribution"'
#: The axis ends where the band's upper edge has fallen to this share of its peak.
_VISIBLE = 0.003


def _has_varying_parameters(store: StoreView) -> bool:
    return store.has("densities") and store.dataset("densities").sizes["parameter"] > 0


@figure("Calibrated distributions", order=10, when=_has_varying_parameters)
def densities(store: StoreView, *, parameters: Names = None) -> Chart:
    """Each parameter's calibrated density, with its band from 5 % to 95 %."""
    names = texts(store.require("densities", _ORIGIN)["parameter"])
    if not names:
        raise InputError(f"{store.path.name} has no parameter that varies, so no densities.")
    chosen, cut = pick(names, parameters, _MOST_PARAMETERS, "parameters")
    chart, panels = grid(len(chosen))
    for axes, index in zip(panels, chosen, strict=True):
        draw_density(axes, store, names[index])
    caption = "How each parameter varies from specimen to specimen."
    if not store.credible:
        caption += " The band's width is set by ε, not by the data."
    if store.has("synthetic_truth"):
        caption += " The bars are the values behind the synthetic tests, which the fit never saw."
    return chart.finish(caption, cut)


def draw_density(axes: Axes, store: StoreView, name: str) -> None:
    stored = store.require("densities", _ORIGIN).sel(parameter=name)
    values, (lower, median, upper) = stored["value"].to_numpy(), stored["density"].to_numpy()
    visible = values[upper >= _VISIBLE * np.nanmax(upper)]
    drawn = np.empty(0)
    if store.has("synthetic_truth"):
        drawn = store.dataset("synthetic_truth")["inputs"].sel(parameter=name).to_numpy()
        style: Style = {"fill": True, "color": OBSERVED, "alpha": 0.45, "linewidth": 0}
        histogram(axes, drawn, span(drawn, margin=0.01), label="synthetic truth's draws", **style)
    band = store.ninety("band")
    axes.fill_between(values, lower, upper, color=UPDATED, alpha=0.3, linewidth=0, label=band)
    axes.plot(values, median, color=UPDATED, linewidth=1.5, label="calibrated density")
    units = shown_units(str(stored["units"].item()))
    inverse = units and (f"1/{units}" if units.isalpha() else f"1/({units})")
    axes.set(xlabel=label(name, units), xlim=span(visible, drawn, margin=0.03), ylim=(0, None))
    axes.set_ylabel(label("density", inverse))
