"""A store's report. The store is read afresh, since its run may have moved on."""

from pathlib import Path

from stochupd import __version__
from stochupd.commands.status import current_summary
from stochupd.io.store.reader import open_tree
from stochupd.io.store.view import StoreView
from stochupd.report.page import default_place, notebook_view, write_page


def _source(store: Path) -> StoreView:
    # The summary first: a run that ends in between then has more groups than needed, not fewer.
    summary = current_summary(store)
    return StoreView(store.resolve(), open_tree(store), summary)


def write_report(store: Path, out: Path | None = None) -> tuple[Path, list[str]]:
    """Where the page went, and a sentence for each figure that could not be drawn."""
    source = _source(store)
    out = out or default_place(store)
    return out, write_page(source, out, __version__)


def notebook_html(store: Path) -> str:
    return notebook_view(_source(store))
