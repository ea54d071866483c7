"""The set of models that fit, seen from each pair of parameters."""

from itertools import combinations

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from stochupd.io.store.view import StoreView, texts
from stochupd.report.chart import (
    Chart,
    Names,
    Style,
    grid,
    label,
    omission,
    pick,
    scatter_draws,
    span,
    thinned,
    triangle,
)
from stochupd.report.colours import FAULT, PRIOR, TRUTH
from stochupd.report.figures import figure

_MOST_PARAMETERS = 6
_MOST_POINTS = 5000
_MOST_OUTLINED = 100
_WEIGHT = "weight / largest weight"


@figure("Models that fit", order=30, when=lambda store: store.has("manifold"))
def manifold(store: StoreView, *, parameters: Names = None) -> Chart:
    """The manifold's points, coloured by weight, for each pair of parameters."""
    stored = store.require("manifold", 'a run of method = "manifold"')
    names, units = texts(stored["parameter"]), texts(stored["units"])
    chosen, cut = pick(names, parameters, _MOST_PARAMETERS, "parameters")
    weights = stored["weight"].to_numpy()
    # The heaviest are drawn last, on top.
    order = thinned(np.argsort(-weights), _MOST_POINTS)[::-1]
    thinning = omission(len(order), len(weights), "points")
    points = stored["parameters"].isel(parameter=chosen).to_numpy()[order].T
    shares = weights[order] / weights.max()
    truth = [store.summary.get("truth", {}).get(names[index], np.nan) for index in chosen]
    draws = [
        thinned(store.dataset("posterior")[names[index]].to_numpy().ravel())
        if store.has("posterior")
        else np.empty(0)
        for index in chosen
    ]
    labels = [label(names[index], units[index], 22) for index in chosen]
    colours = ScalarMappable(Normalize(0, 1), "viridis")
    style: Style = {
        "c": colours.to_rgba(shares),
        "s": 30,
        "edgecolors": "black",
        "rasterized": True,
    }
    # An outline sets a few yellow points off from the page, but would blacken many.
    style["linewidths"] = 0.4 if len(order) <= _MOST_OUTLINED else 0
    if len(chosen) == 1:
        chart, (axes,) = grid(1)
        axes.scatter(points[0], shares, **style)
        axes.set(xlabel=labels[0], ylabel=_WEIGHT, ylim=(0, 1.05))
        if np.isfinite(truth[0]):
            axes.axvline(truth[0], color=TRUTH, linestyle="--", label="synthetic truth")
        return chart.finish("The values that fit the data, and their weights.", cut, thinning)
    limits = [span(*sides) for sides in zip(points, draws, truth, strict=True)]
    chart, panels = triangle(labels, limits, diagonal=False)
    for column, row in combinations(range(len(chosen)), 2):
        axes = panels[row, column]
        scatter_draws(
            axes, draws[column], draws[row], s=4, color=PRIOR, alpha=0.3, label="posterior draws"
        )
        axes.scatter(points[column], points[row], **style)
        if np.isfinite([truth[column], truth[row]]).all():
            cross: Style = {"color": FAULT, "markersize": 11, "markeredgewidth": 2}
            axes.plot(truth[column], truth[row], "+", label="synthetic truth", **cross)
    chart.colorbar(colours, ax=list(panels.values()), label=_WEIGHT, shrink=0.6, aspect=25)
    return chart.finish(
        "Each coloured point is a model that fits the data, weighted by the probability of its "
        "surroundings. The grey draws show the uncertainty around them.",
        cut,
        thinning,
    )
