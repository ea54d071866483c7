"""Draw the README's picture, docs/images/bridge_pier.png, from the shipped bridge campaign.

    python -m validation.readme_picture [STORE]

STORE is a finished run of that campaign. Without it, the campaign is run first.
"""

import io
import sys

from matplotlib.figure import Figure
from PIL import Image

import stochupd
from stochupd.io.store.view import StoreView
from stochupd.report.chart import tidy
from stochupd.report.figures.densities import draw_density
from stochupd.report.figures.signals import draw_signals
from validation.common import ROOT, finished

PICTURE = ROOT / "docs" / "images" / "bridge_pier.png"
MEANINGS = {"x1": "bearings", "x2": "bearings after yield", "x3": "pier"}


def draw(result: stochupd.Result) -> Figure:
    source = StoreView(result.path, result.tree, result.summary())
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    above, below = figure.subfigures(2, 1, hspace=0.04)
    marginals = above.subplots(1, 3, sharey=True)
    for axes, (name, meaning) in zip(marginals, MEANINGS.items(), strict=True):
        draw_density(tidy(axes), source, name)
        axes.set(xlabel=f"stiffness factor {name}: {meaning}", xlim=(0.7, 1.3))
        axes.label_outer()
    marginals[0].set_ylim(0, 1.05 * max(axes.dataLim.ymax for axes in marginals))
    whole, close = map(tidy, below.subplots(1, 2, width_ratios=[2, 1], sharey=True))
    observed, updated = (
        source.dataset(group)["signals"].sel(channel="acceleration")
        for group in ("observed_data", "posterior_predictive")
    )
    draw_signals(whole, close, observed, updated)
    for axes in (whole, close):
        axes.set(xlabel="time [s]", xmargin=0)
    whole.set_ylabel("deck acceleration [m/s²]")
    count = result.tree["observed_data"].sizes["sample"]
    for part, first, title in (
        (above, marginals[0], "How three stiffnesses vary"),
        (below, whole, f"The {count} synthetic tests that they were inferred from"),
    ):
        part.suptitle(title, x=0.005, ha="left", fontweight="bold", fontsize=11)
        keys = first.get_legend_handles_labels()
        part.legend(*keys, loc="upper right", ncols=3, frameon=False, borderaxespad=0, fontsize=9)
    return figure


def save(figure: Figure) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=150, bbox_inches="tight", pad_inches=0.12)
    # A palette makes the file a third of the size.
    Image.open(drawn).convert("RGB").quantize(128).save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE.relative_to(ROOT)}, {PICTURE.stat().st_size / 1000:.0f} kB")


def main() -> None:
    if len(sys.argv) > 1:
        save(draw(stochupd.open(sys.argv[1])))
        return
    with finished("bridge_pier.toml") as result:
        save(draw(result))


if __name__ == "__main__":
    main()
