"""Figures of the posterior's draws: one by one, in pairs, and chain against chain."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from stochupd.core.arrays import Array
from stochupd.io.store.view import StoreView
from stochupd.report.chart import (
    Chart,
    Names,
    grid,
    hide_density_axis,
    histogram,
    label,
    pick,
    scatter_draws,
    span,
    thinned,
    triangle,
)
from stochupd.report.colours import OBSERVED, PRIOR, TRUTH, UPDATED
from stochupd.report.figures import figure

_MOST_PAIRED = 5
_MOST_PANELS = 24
#: An axis shows the whole prior if that is at most this many times as wide as the posterior.
_WIDEST_PRIOR = 3
_ORIGIN = "a run whose sampling has ended"


def _draws(store: StoreView, names: list[str]) -> list[Array]:
    return [store.dataset("posterior")[name].to_numpy().ravel() for name in names]


def _references(store: StoreView, name: str) -> list[float | None]:
    """A quantity's synthetic true value, and its value in the sample drawn from that truth."""
    return [store.summary.get(key, {}).get(name) for key in ("truth", "hidden_draws")]


def _prior_draws(store: StoreView, name: str) -> Array:
    """Empty where the store holds no prior."""
    return store.dataset("prior")[name].to_numpy().ravel() if store.has("prior") else np.empty(0)


def _limits(store: StoreView, name: str, draws: Array) -> tuple[float, float]:
    shown = [draws, [one for one in _references(store, name) if one is not None]]
    own, with_prior = span(*shown), span(*shown, _prior_draws(store, name))
    return with_prior if np.ptp(with_prior) <= _WIDEST_PRIOR * np.ptp(own) else own


def _prior_behind(axes: Axes, store: StoreView, name: str, limits: tuple[float, float]) -> None:
    prior = _prior_draws(store, name)
    ends = max(limits[0], prior.min()), min(limits[1], prior.max())
    if ends[0] < ends[1]:
        style = {"facecolor": (PRIOR, 0.35), "edgecolor": PRIOR, "linewidth": 1, "zorder": 0}
        histogram(axes, prior, ends, fill=True, label="prior", **style)
    if name in store.dataset("prior").attrs["uninformed"]:
        axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
        axes.text(0.5, 1, "data taught nothing", transform=axes.transAxes, ha="center", va="top")


def _marginal(axes: Axes, store: StoreView, name: str, draws: Array) -> None:
    # Bars that reached into the margins would show, say, a negative variance.
    style = {"color": UPDATED, "alpha": 0.6, "label": "posterior" if store.has("prior") else None}
    histogram(axes, draws, span(draws, margin=0.002), fill=True, **style)
    if store.has("prior"):
        _prior_behind(axes, store, name, _limits(store, name, draws))
    truth, drawn = _references(store, name)
    if truth is not None:
        axes.axvline(truth, color=TRUTH, linestyle="--", linewidth=1.2, label="synthetic truth")
    if drawn is not None:
        axes.axvline(drawn, color=OBSERVED, linewidth=1.5, label="its draws")
    axes.set_xlim(_limits(store, name, draws))
    hide_density_axis(axes)


def _caveat(store: StoreView) -> str:
    if not store.complete:
        return " The run is not complete, so these are not yet draws of the posterior."
    return "" if store.credible else " Their spread is set by ε, not by the data."


def _quantity_count(store: StoreView) -> int:
    return len(store.dataset("posterior").attrs["quantities"]) if store.has("posterior") else 0


def _needs_marginals(store: StoreView) -> bool:
    """Whether some quantity has no histogram on the diagonal of the report's ``pairs``."""
    count = _quantity_count(store)
    return count == 1 or count > _MOST_PAIRED


@figure("Inferred quantities", order=50, when=_needs_marginals)
def marginals(store: StoreView, *, quantities: Names = None) -> Chart:
    """A histogram of each inferred quantity's draws."""
    names = store.require("posterior", _ORIGIN).attrs["quantities"]
    chosen, cut = pick(names, quantities, _MOST_PANELS, "quantities")
    names = [names[index] for index in chosen]
    chart, panels = grid(len(names), 4, height=1.55)
    for axes, name, draws in zip(panels, names, _draws(store, names), strict=True):
        _marginal(axes, store, name, draws)
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(label(name, store.units_of(name), 24))
    return chart.finish(f"The draws of each inferred quantity.{_caveat(store)}", cut)


@figure("Posterior", order=60, when=lambda store: _quantity_count(store) > 1)
def pairs(store: StoreView, *, quantities: Names = None) -> Chart:
    """The posterior's draws, for each pair of quantities."""
    names = store.require("posterior", _ORIGIN).attrs["quantities"]
    if len(names) > _MOST_PAIRED and store.method in ("distribution", "hierarchical"):
        # Not all fit in the figure, so the means come first and the higher moments last.
        rank = {"mean": 0, "variance": 2, "sd": 2, "skewness": 3, "kurtosis": 3}
        names = sorted(names, key=lambda name: rank.get(name.rpartition("_")[2], 1))
    chosen, cut = pick(names, quantities, _MOST_PAIRED, "quantities")
    names = [names[index] for index in chosen]
    draws = _draws(store, names)
    chart, panels = triangle(
        [label(name, store.units_of(name), 18) for name in names],
        [_limits(store, name, values) for name, values in zip(names, draws, strict=True)],
        diagonal=True,
    )
    for index, name in enumerate(names):
        _marginal(panels[index, index], store, name, draws[index])
    for column, row in combinations(range(len(names)), 2):
        axes, points = panels[row, column], (thinned(draws[column]), thinned(draws[row]))
        scatter_draws(axes, *points, s=6, color=UPDATED, alpha=0.35)
        across, up = (_references(store, names[index])[0] for index in (column, row))
        if across is not None and up is not None:
            axes.plot(across, up, "+", color=TRUTH, markersize=10, markeredgewidth=1.5)
    return chart.finish(
        "The draws in pairs. A slanted cloud shows quantities that the data let trade against "
        f"each other.{_caveat(store)}",
        cut,
    )


@figure("Repeats of the sampler", order=130, when=lambda store: store.has("p_boxes"))
def p_boxes(store: StoreView, *, quantities: Names = None) -> Chart:
    """The envelope of the distribution functions of several chains."""
    boxes = store.require("p_boxes", "a run with sampler.chains of 2 or more")
    names = boxes.attrs["quantities"]
    chosen, cut = pick(names, quantities, _MOST_PANELS // 2, "quantities")
    chart, panels = grid(len(chosen), 4, height=2.1)
    levels = boxes["p_box_level"].to_numpy()
    kept = np.unique(np.linspace(0, len(levels) - 1, 300).round().astype(int))
    for axes, name in zip(panels, (names[index] for index in chosen), strict=True):
        left, right = boxes[name].to_numpy()[:, kept]
        axes.fill_betweenx(levels[kept], left, right, color=UPDATED, alpha=0.35, linewidth=0)
        axes.plot(left, levels[kept], right, levels[kept], color=UPDATED, linewidth=0.8)
        axes.set(xlabel=label(name, store.units_of(name), 24), ylim=(0, 1))
        axes.locator_params(axis="x", nbins=4)
    chart.supylabel("cumulative probability", fontsize="medium")
    chains = store.dataset("posterior").sizes["chain"]
    return chart.finish(
        f"The envelope of the distribution functions of {chains} independent runs of the sampler. "
        "The thinner it is, the less the answer depends on the seed.",
        cut,
    )
