"""Which parameters matter, and how a surrogate's error fell from round to round."""

import numpy as np
from matplotlib.ticker import LogLocator

from stochupd.core.errors import InputError
from stochupd.io.store.view import StoreView, texts
from stochupd.methods.parameters.sentences import influence_key
from stochupd.report.chart import Chart, Names, count_along, label, pick
from stochupd.report.colours import PRIOR, SERIES, UPDATED
from stochupd.report.figures import figure

_MOST_PARAMETERS, _MOST_CHANNELS = 30, 120
#: Beyond so many outputs, the cells hold no numbers, and then only some outputs are named.
_NUMBERED, _NAMED = 12, 24
_ERRORS = {
    "moved": "how far the round moved a mean",
    "shift": "how far the outputs' errors could move one",
    "log_likelihood_error": "",
}


@figure("Which parameters matter", order=130, when=lambda store: store.has("influence"))
def influence(store: StoreView, *, parameters: Names = None, channels: Names = None) -> Chart:
    """Each parameter's share of each output's variance, and how much the data narrowed it."""
    table = store.require("influence", 'a finished run of method "parameters"')
    rows, more_rows = pick(texts(table["parameter"]), parameters, _MOST_PARAMETERS, "parameters")
    columns, more_columns = pick(texts(table["channel"]), channels, _MOST_CHANNELS, "outputs")
    table = table.isel(parameter=rows, channel=columns)
    shares, narrowing = 100 * table["share"].to_numpy(), table["narrowing"].to_numpy()
    names = [label(name, width=60) for name in texts(table["parameter"])]
    outputs = [label(name, width=60) for name in texts(table["channel"])]
    longest, width = max(map(len, outputs)), min(1 + 0.5 * len(columns), 5.5)
    upright = longest * len(columns) > 9 * width
    height = 1.3 + 0.28 * len(rows) + 0.08 * longest * upright
    chart = Chart(height, max(width + 3.3, 6) + 0.08 * max(map(len, names)))
    cells, bars = chart.panels(1, 2, sharey=True, width_ratios=[width, 2.3])[0]

    edges = (np.arange(count + 1) - 0.5 for count in shares.shape[::-1])
    mesh = cells.pcolormesh(*edges, shares, cmap="Blues", vmin=0, vmax=100, rasterized=True)
    if len(columns) <= _NUMBERED:
        for (row, column), share in np.ndenumerate(shares):
            colour = "white" if share > 55 else "black"
            cells.text(column, row, f"{share:.0f}", ha="center", va="center", color=colour)
    else:
        chart.colorbar(mesh, ax=cells, fraction=0.03, pad=0.02, aspect=3 * len(rows))
    step = -(-len(columns) // _NAMED)
    cells.set_xticks(range(0, len(columns), step), outputs[::step], rotation=90 * upright)
    cells.set_yticks(range(len(rows)), names, fontsize="medium")
    cells.set_ylim(len(rows) - 0.5, -0.5)
    cells.set_title("share of variance [%]", fontsize="medium")

    narrowing = np.where(np.isfinite(narrowing), narrowing, np.nan)
    bars.barh(range(len(rows)), narrowing - 1, 0.6, left=1, color=UPDATED)
    for row, times in enumerate(narrowing):
        words = f" {times:.{int(times < 10)}f}"
        bars.text(max(1, times), row, words, va="center", fontsize="small")
    least, most = np.nanmin([*narrowing, 1]), np.nanmax([*narrowing, 10])
    bars.set(xscale="log", xlim=(least, most**1.25))
    bars.axvline(1, color=PRIOR, linewidth=0.8)
    bars.xaxis.set_major_locator(LogLocator(numticks=5))
    bars.xaxis.set_major_formatter("{x:g}")
    bars.minorticks_off()
    bars.set_title("times narrowed", fontsize="medium")
    return chart.finish(influence_key(store.summary), more_rows, more_columns)


def _rounds(store: StoreView) -> list[dict[str, float | None]]:
    return store.summary.get("surrogate", {}).get("rounds", [])


@figure("Rounds of the surrogate", order=135, when=lambda store: bool(_rounds(store)))
def rounds(store: StoreView) -> Chart:
    """How well the surrogate foresaw each round's runs, before it was fitted to them."""
    if not (checks := _rounds(store)):
        raise InputError(
            f"{store.path.name} has no rounds. They come from a run with simulation.strategy = "
            '"surrogate" whose budget went beyond its first design.'
        )
    chart = Chart(3.4)
    means, logs = chart.panels(1, 2, sharex=True)[0]
    points = np.array([one["points"] for one in checks], float)
    lines = zip(
        _ERRORS.items(), (means, means, logs), (UPDATED, SERIES[2], UPDATED), "os^", strict=False
    )
    for (key, words), axes, colour, marker in lines:
        # A log scale has no place for zero, which an exact surrogate can reach.
        errors = np.maximum(np.array([one[key] for one in checks], float), 1e-6)
        axes.plot(points, errors, marker=marker, markersize=4, color=colour, label=words or None)
    for axes, name in ((means, "posterior deviations"), (logs, "error of the log-likelihood")):
        axes.axhline(1, color=PRIOR, linewidth=0.8, zorder=0)
        axes.set(ylim=(min(0.05, *axes.dataLim.intervaly) / 2, 2 * axes.dataLim.y1), yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.set_ylabel(name)
        count_along(axes, "runs in the pool")
    return chart.finish(
        "Each round's runs are predicted before they join the surrogate. It has converged when "
        "all three errors stay well below 1 for two rounds. A gap is a round that could not be "
        "checked, and errors below 1e-6 are drawn as 1e-6."
    )
