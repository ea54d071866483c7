"""Hierarchical updating: the segments' estimates, and their fits."""

import numpy as np
from scipy.special import ndtri

from stochupd.io.store.view import StoreView, texts
from stochupd.report.chart import (
    BAND,
    Chart,
    Names,
    Style,
    count_along,
    histogram,
    label,
    omission,
    pick,
    span,
    thinned,
)
from stochupd.report.colours import FAULT, OBSERVED, TRUTH, UPDATED
from stochupd.report.envelopes import close_up, envelope, whole_and_close
from stochupd.report.figures import figure

_ORIGIN = 'a run of method = "hierarchical"'
_MOST_PARAMETERS = 8
_MOST_SEGMENTS = 1000
_MOST_CHANNELS = 2
#: Half the width of a normal 90 % interval, in standard deviations.
_NINETY = float(ndtri(BAND[2]))


@figure("Estimates by segment", order=20, when=lambda store: store.has("segments"))
def segments(store: StoreView, *, parameters: Names = None) -> Chart:
    """Each segment's estimate, under the hyper-distribution."""
    table = store.require("segments", _ORIGIN)
    names, units = texts(table["parameter"]), texts(table["parameter_units"])
    chosen, cut = pick(names, parameters, _MOST_PARAMETERS, "parameters")
    used = table["used"].to_numpy()
    shown = thinned(np.arange(len(used)), _MOST_SEGMENTS)
    kept, left_out = shown[used[shown]], shown[~used[shown]]
    chart = Chart(1.3 + (2.2 if len(chosen) < 3 else 1.5) * len(chosen))
    panels = chart.panels(len(chosen), 2, width_ratios=[5, 1], sharey="row")
    for (axes, side), index in zip(panels, chosen, strict=True):
        estimates, deviations = (table[key][:, index].to_numpy() for key in ("estimate", "sd"))
        style: Style = {
            "color": OBSERVED,
            "markersize": 3.5,
            "linewidth": 1,
            "rasterized": len(kept) > 200,
        }
        errors = _NINETY * deviations[kept]
        axes.errorbar(kept + 1, estimates[kept], errors, fmt="o", label="segment, 90 %", **style)
        if "hidden" in table:
            hidden = table["hidden"][:, index].to_numpy()[shown]
            axes.plot(shown + 1, hidden, "_", color=TRUTH, ms=5, label="synthetic truth", zorder=3)
        support = np.empty(0)
        if store.has("hyper_distribution"):
            hyper = store.dataset("hyper_distribution")
            mean, sd = (float(hyper[key][index]) for key in ("mean", "sd"))
            standard = np.linspace(-3, 3, 121)
            support = mean + sd * standard
            band: Style = {"color": UPDATED, "alpha": 0.15, "linewidth": 0, "zorder": 0}
            ends = mean - _NINETY * sd, mean + _NINETY * sd
            axes.axhspan(*ends, label="hyper-distribution, 90 %", **band)
            axes.axhline(mean, color=UPDATED, linewidth=1, zorder=1)
            # A deviation that has collapsed would be a spike, and flatten the histogram.
            if sd > 0.05 * estimates[used].std():
                density = np.exp(-(standard**2) / 2) / (sd * np.sqrt(2 * np.pi))
                side.plot(density, support, color=UPDATED)
        limits = span(estimates[used] if used.any() else estimates, support)
        if left_out.size:
            # An estimate that is missing or beyond the limits is drawn at the edge.
            places = np.clip(np.nan_to_num(estimates[left_out], nan=limits[0]), *limits)
            axes.plot(left_out + 1, places, "x", color=FAULT, label="left out", clip_on=False)
        bars: Style = {"orientation": "horizontal", "fill": True, "color": OBSERVED, "alpha": 0.5}
        histogram(side, estimates[used], limits, **bars)
        side.set_axis_off()
        axes.set(ylabel=label(names[index], units[index], 16), ylim=limits)
        count_along(axes, "segment" if index == chosen[-1] else "")
        axes.set_xlim(0.3, len(used) + 0.7)
    chart.align_ylabels()
    return chart.finish(
        "Each segment's own estimate, under the most probable distribution that they are drawn "
        "from. Scatter beyond the segments' own intervals is real variation, or the model's error.",
        cut,
        omission(len(shown), len(used), "segments"),
    )


@figure("Fits of single segments", order=110, when=lambda store: store.has("segment_fits"))
def segment_fits(store: StoreView, *, channels: Names = None) -> Chart:
    """The measured and the fitted response of the best and the worst segment."""
    fits = store.require("segment_fits", _ORIGIN)
    names, units = texts(fits["channel"]), texts(fits["units"])
    chosen, cut = pick(names, channels, _MOST_CHANNELS, "channels")
    # The examples are stored from the best fit to the worst.
    titles = texts(fits["segment"])
    examples = {len(titles) - 1: "worst", 0: "best"}
    rows = [(example, index) for example in sorted(examples) for index in chosen]
    chart, panels = whole_and_close([fits["time"]] * len(rows))
    for (whole, close), (example, index) in zip(panels, rows, strict=True):
        time = fits["time"][example].to_numpy()
        time = time[np.isfinite(time)]
        observed, fitted = (
            fits[key][example, index : index + 1, : len(time)] for key in ("observed", "fitted")
        )
        stretch = close_up(whole, fitted[0], time, envelope(fitted, time).peak_time)
        for axes, part in ((whole, slice(None)), (close, stretch)):
            measured, modelled = (envelope(one[:, part], time[part]) for one in (observed, fitted))
            measured.line(axes, 0, color=OBSERVED, linewidth=3, alpha=0.55, label="observed")
            modelled.line(axes, 0, color=UPDATED, linewidth=0.9, label="fitted")
        title = f"{examples[example].title()} fit: {label(titles[example], width=60)}"
        whole.set_title(title, loc="left", fontsize="medium")
        whole.set_ylabel(label(names[index], units[index], 20))
    return chart.finish(
        "The segments that the model fits best and worst, each at its own estimate. Right: the "
        "shaded stretch.",
        cut,
    )
