"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, help: str, *flags: str) -> Any:
    """An option with a value. Its flag is the argument's name, unless ``flags`` give another."""
    return typer.Option(*flags, metavar=metavar, help=help)


CampaignFile = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign file.")]
Store = Annotated[Path, typer.Argument(metavar="STORE", help="The store of a run.")]
OutStore = Annotated[
    Path | None,
    typer.Option("--out", metavar="STORE", help="Default: the campaign's name with .zarr."),
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", min=0, help="Local worker processes; 0 runs without Dask."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the campaign; repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
