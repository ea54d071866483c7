"""The report's figures, as Matplotlib figures to change, save or show.

Each function takes a result of ``stochupd.run`` or ``stochupd.open``, and reads its store alone.
Where there are too many quantities, parameters or channels, the figure shows the first and says
so; name the ones that you want. No figure is registered with pyplot, so none needs closing.
"""

import inspect
from collections.abc import Callable
from typing import Any, get_args

import xarray as xr
from matplotlib.figure import Figure

from stochupd.commands.result import Result
from stochupd.io.store.view import StoreView
from stochupd.report.figures import FIGURES, Drawing


def _public(draw: Drawing) -> Callable[..., Figure]:
    """``draw`` with a ``Result`` in place of its ``StoreView``.

    A function whose first argument is annotated ``StoreView | xr.Dataset`` takes datasets too.
    """
    store, *keywords = inspect.signature(draw, eval_str=True).parameters.values()
    takes_dataset = xr.Dataset in get_args(store.annotation)

    def public(result: Any, **options: Any) -> Figure:
        if takes_dataset and isinstance(result, xr.Dataset):
            return draw(result, **options)
        if not isinstance(result, Result):
            raise TypeError(
                f"a figure takes a Result, not {type(result).__name__}. Use stochupd.open(STORE)."
            )
        return draw(StoreView(result.path, result.tree, result.summary()), **options)

    first = store.replace(
        name="result", annotation=Result | xr.Dataset if takes_dataset else Result
    )
    signature = inspect.Signature([first, *keywords], return_annotation=Figure)
    public.__signature__ = signature  # type: ignore[attr-defined]
    public.__name__ = public.__qualname__ = draw.__name__
    public.__doc__ = draw.__doc__
    return public


_FUNCTIONS = {name: _public(entry.draw) for name, entry in FIGURES.entries.items()}
__all__ = list(_FUNCTIONS)


def __getattr__(name: str) -> Callable[..., Figure]:
    if name not in _FUNCTIONS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _FUNCTIONS[name]


def __dir__() -> list[str]:
    return __all__
