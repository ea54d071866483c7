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
    Path | None, option("STORE", "Default: the campaign's name with .zarr.", "--out")
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", min=0, help="Local worker processes; 0 runs without Dask."),
]
Overrides = Annotated[
    list[str] | None, option("KEY=VALUE", "Change a key of the campaign; repeatable.", "--set")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
