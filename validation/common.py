"""What the studies and benchmarks share: data, scratch stores and tables."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

import stochupd

ROOT = Path(__file__).resolve().parent.parent
WORKFLOWS = ROOT / "workflows"
#: How a study says that it lacks its data or its solver.
SKIPPED = "Skipped:"


def real_data(name: str) -> Path | None:
    """A file of the real records and measurements, or None, with a line that says so."""
    path = Path(os.environ.get("STOCHUPD_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if path.exists():
        return path.resolve()
    print(f"{SKIPPED} {name} is not under STOCHUPD_TEST_DATA.")
    return None


def own_network() -> list[str]:
    """The start of a command that runs the rest in a network of its own, where that is possible.

    OpenSeesPy's built-in MPI listens on every interface.
    """
    apart = ["unshare", "-rn", "env", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME=127.0.0.1"]
    return apart if shutil.which("unshare") and subprocess.call([*apart, "true"]) == 0 else []


def isolated_frame() -> str:
    """The override that runs the workflow opensees_frame in a network of its own."""
    return f"model.command={[*own_network(), '@{python}', 'frame.py']}"


def isolated_column() -> str:
    """The same for the workflow opensees_column."""
    return f"model.command={[*own_network(), '@{python}', 'column.py']}"


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="stochupd-") as folder:
        yield Path(folder)


@contextmanager
def finished(
    campaign: "str | stochupd.Campaign", *overrides: str, workers: int | None = None
) -> Iterator["stochupd.Result"]:
    """The result of a campaign, or of a workflow with overrides, in a store that is then deleted.

    ``STOCHUPD_WORKERS`` sets the number of workers where the caller leaves it open.
    """
    if isinstance(campaign, str):
        campaign = stochupd.Campaign.load(WORKFLOWS / campaign, overrides)
    if workers is None and "STOCHUPD_WORKERS" in os.environ:
        workers = int(os.environ["STOCHUPD_WORKERS"])
    with scratch() as folder:
        yield stochupd.run(campaign, folder / "run.zarr", workers=workers)


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, ready for the manual."""
    table = Table(*columns, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row))
    Console(width=200, markup=False, highlight=False).print(f"\n{title}", table)
