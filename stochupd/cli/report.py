"""The HTML report, as a command and at the end of a run."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from stochupd.cli.options import Store
from stochupd.core.errors import InputError


def report(
    store: Store,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Default: the store's name with .html."),
    ] = None,
) -> None:
    """Write the answer and its figures as one HTML page, also of a run in progress."""
    if not _write(store, out):
        raise typer.Exit(1)


def report_after_run(store: Path) -> None:
    """The result is safe in the store by now, so nothing that goes wrong here fails the run."""
    try:
        _write(store, None)
    except InputError as error:
        print(f"Warning: no report was written. {error}", file=sys.stderr)
    except (Exception, KeyboardInterrupt) as error:
        again = shlex.join(["stochupd", "report", str(store)])
        print(f"Warning: no report was written ({error!r}). Try `{again}`.", file=sys.stderr)


def _write(store: Path, out: Path | None) -> bool:
    """Whether every figure was drawn."""
    from stochupd.commands.report import write_report

    path, failures = write_report(store, out)
    print(f"Report: {path}")
    for failure in failures:
        print(f"Warning: {failure}", file=sys.stderr)
    return not failures
