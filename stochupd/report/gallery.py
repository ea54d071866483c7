"""Which figures a store gets, in which order, and each as a picture for the page."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.style

from stochupd.io.store.view import StoreView
from stochupd.report.chart import Chart
from stochupd.report.figures import posterior, sampler, segments, signals
from stochupd.report.figures.densities import densities
from stochupd.report.figures.manifold import manifold
from stochupd.report.figures.outputs import outputs
from stochupd.report.figures.prediction import prediction

MOST_PREDICTIONS = 6
# Text stays text, so that the browser finds a font for any script that a name is written in.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "stochupd", "agg.path.chunksize": 10_000}
_DOTS_AN_INCH = 144

Drawing = Callable[[StoreView], Chart]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str = ""
    #: A ``data:`` address, or else the reason why there is none.
    address: str = ""
    failure: str = ""


def drawings(store: StoreView) -> dict[str, Drawing]:
    """The figures that this store has the groups for, by title. The first shows the answer."""
    has, summary = store.has, store.summary
    quantities = len(store.dataset("posterior").attrs["quantities"]) if has("posterior") else 0
    paired = 1 < quantities <= posterior.MOST_PAIRED
    simulated = has("posterior_predictive") and (has("features") or store.method != "distribution")
    varying = has("densities") and store.dataset("densities").sizes["parameter"] > 0
    compared = any(
        one["log_evidence"] is not None for one in summary.get("candidates", {}).values()
    )
    offered: list[tuple[str, Drawing, bool]] = [
        ("Calibrated distributions", densities, varying),
        ("Estimates by segment", segments.segments, has("segments")),
        ("Models that fit", manifold, has("manifold")),
        ("Evidence of the candidates", sampler.evidences, compared),
        ("Inferred quantities", posterior.marginals, quantities > 0 and not paired),
        ("Posterior", posterior.pairs, quantities > 1),
        ("Observed and updated outputs", outputs, simulated and not store.has_signals),
        ("Observed and updated signals", signals.signals, simulated and store.has_signals),
        ("Window by window", signals.windows, has("features") and store.has_signals),
        ("Hysteresis", signals.hysteresis, has("hysteresis")),
        ("Fits of single segments", segments.segment_fits, has("segment_fits")),
        *(
            (f"Prediction (group {group})", partial(prediction, group=group), True)
            for group in store.predictions[:MOST_PREDICTIONS]
        ),
        ("Repeats of the sampler", posterior.p_boxes, has("p_boxes")),
        ("Stages of the sampler", sampler.stages, has("stages") and _has_moved(store)),
    ]
    return {title: drawing for title, drawing, possible in offered if possible}


def _has_moved(store: StoreView) -> bool:
    """The first row is the draw from the prior, which leaves nothing to plot."""
    return store.dataset("stages").sizes["stage"] > 1


def picture(store: StoreView, title: str, drawing: Drawing) -> Picture:
    """One figure's failure, as when a running campaign replaces a group, spares the others."""
    file = io.BytesIO()
    try:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            chart = drawing(store)
            chart.savefig(
                file, format="svg", dpi=_DOTS_AN_INCH, metadata={"Date": None, "Creator": None}
            )
    except Exception as error:
        return Picture(title, failure=f"{type(error).__name__}: {error}")
    address = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    return Picture(title, chart.caption, address)
