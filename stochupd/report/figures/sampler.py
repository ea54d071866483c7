"""Figures of the sampler's work: its stages, and the evidence that it found."""

from itertools import cycle
from typing import Any

import numpy as np

from stochupd.core.errors import InputError
from stochupd.io.store.view import StoreView, texts
from stochupd.report.chart import Chart, Style, count_along, label, omission
from stochupd.report.colours import PRIOR, SERIES, UPDATED
from stochupd.report.figures import figure

_MOST_CHAINS = 10
_MOST_CANDIDATES = 20


def _has_moved(store: StoreView) -> bool:
    """Whether there is a stage after the first, which is only the draw from the prior."""
    return store.has("stages") and store.dataset("stages").sizes["stage"] > 1


@figure("Stages of the sampler", order=140, when=_has_moved)
def stages(store: StoreView) -> Chart:
    """β and the acceptance rate in each stage of the sampler, also while it runs."""
    table = store.require("stages", "a run that samples by TMCMC")
    keys = ("chain", "number", "beta", "acceptance", "moves")
    chain, number, beta, acceptance, moves = (table[key].to_numpy() for key in keys)
    candidate = np.array(texts(table["candidate"]))
    names = list(dict.fromkeys(candidate.tolist()))
    # The latest are those that a run in progress is working on.
    shown = names[-len(SERIES) :]
    chart = Chart(3.2 + 0.2 * (len(shown) // 3))
    tempering, accepting = chart.panels(1, 2)[0]
    for name, colour, marker in zip(shown, SERIES, cycle("os^Dv"), strict=False):
        chains = np.unique(chain[candidate == name])[:_MOST_CHAINS]
        style: Style = {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1}
        style["alpha"] = 1.0 if len(chains) == 1 else 0.6
        # Matplotlib hides a label that starts with an underscore.
        key = f" {label(name, width=60)}" if len(names) > 1 else None
        for one in chains:
            rows = (candidate == name) & (chain == one) & (beta > 0)
            tempering.plot(number[rows], beta[rows], label=key, **style)
            rows &= moves > 0
            accepting.plot(number[rows], acceptance[rows], **style)
    tempering.set(ylim=(0.3 * beta[beta > 0].min(initial=0.1), 2.0), yscale="log", ylabel="β")
    tempering.yaxis.set_major_formatter("{x:g}")
    tempering.minorticks_off()
    tempering.axhline(1, color=PRIOR, linewidth=0.8, zorder=0)
    accepting.set(ylim=(0, 1.03), ylabel="share of moves accepted")
    for axes in (tempering, accepting):
        count_along(axes, "stage")
    return chart.finish(
        "The sampler goes from the prior (β = 0) to the posterior (β = 1) in stages. An acceptance "
        "near zero means that the particles hardly moved in that stage.",
        f"The last {len(shown)} of {len(names)} posteriors are shown." if shown != names else "",
        omission(_MOST_CHAINS, chain.max() + 1, "chains"),
    )


def _with_evidence(store: StoreView) -> dict[str, Any]:
    candidates = store.summary.get("candidates", {})
    return {name: one for name, one in candidates.items() if one["log_evidence"] is not None}


@figure("Evidence of the candidates", order=40, when=lambda store: bool(_with_evidence(store)))
def evidences(store: StoreView) -> Chart:
    """The candidates' log evidences, with two standard errors on either side."""
    known = _with_evidence(store)
    if not known:
        raise InputError(
            f"{store.path.name} has no evidences to compare. They come from a finished run with "
            "several candidates, such as a list of copulas."
        )
    names = sorted(known, key=lambda name: -known[name]["log_evidence"])[:_MOST_CANDIDATES]
    best = known[names[0]]["log_evidence"]
    chart = Chart(1.2 + 0.42 * len(names), 7.5)
    axes = chart.panels(1, 1)[0, 0]
    rows, shown = np.arange(len(names)), [known[name] for name in names]
    gaps = [one["log_evidence"] - best for one in shown]
    errors = [2 * (one["log_evidence_error"] or 0) for one in shown]
    axes.axvline(0, color=PRIOR, linewidth=0.8)
    axes.errorbar(gaps, rows, xerr=errors, fmt="o", color=UPDATED, capsize=5, markersize=5)
    axes.set_yticks(rows, [label(name) for name in names], fontsize="medium")
    axes.set(xlabel="log evidence, less that of the best", ylim=(len(names) - 0.5, -0.5))
    axes.grid(axis="y", color="#e5e5e5")
    if shown[0]["probability"] is not None:
        beside = axes.secondary_yaxis("right")
        beside.set_ticks(rows, [f"P = {one['probability']:.3f}" for one in shown])
        beside.tick_params(length=0)
        beside.spines["right"].set_visible(False)
    candidates = store.summary["candidates"]
    cut = f"The best {len(names)} of {len(candidates)} candidates are shown."
    return chart.finish(
        "Each candidate's evidence, with two standard errors of the sampler on either side, and "
        "its probability P if all were equally likely beforehand.",
        cut if len(names) < len(candidates) else "",
    )
