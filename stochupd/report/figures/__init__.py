"""The figures, each drawn from a store alone.

To add one, write a module here with a drawing function under ``@figure``. The report and
``stochupd.figures`` find it through ``FIGURES``.
"""

from collections.abc import Callable
from dataclasses import dataclass

from stochupd.core.registry import Registry
from stochupd.io.store.view import StoreView
from stochupd.report.chart import Chart

Drawing = Callable[..., Chart]


@dataclass(frozen=True)
class FigureEntry:
    """A drawing function, and how the report uses it."""

    draw: Drawing
    title: str
    order: int
    when: Callable[[StoreView], bool]
    variants: Callable[[StoreView], list[dict[str, str]]]


FIGURES = Registry[FigureEntry](__name__)


def figure(
    title: str,
    *,
    order: int,
    when: Callable[[StoreView], bool],
    variants: Callable[[StoreView], list[dict[str, str]]] = lambda store: [{}],
) -> Callable[[Drawing], Drawing]:
    """Register ``draw(store, *, ...)``. Its name, docstring and keywords become public.

    The report shows the figures by rising ``order``, each only if ``when(store)`` holds. It draws
    one for each set of keywords in ``variants(store)``, which also fill the fields of ``title``.
    """

    def register(draw: Drawing) -> Drawing:
        FIGURES.register(draw.__name__)(FigureEntry(draw, title, order, when, variants))
        return draw

    return register
