"""``stochupd predict``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochupd.cli.options import Store, Workers, option

if TYPE_CHECKING:
    import xarray as xr

_ROWS_SHOWN = 40


def predict(
    store: Store,
    file: Annotated[Path | None, option("FILE", "A new record to apply.", "--input")] = None,
    units: Annotated[str | None, option("U", "Its units, if not stated.")] = None,
    dt: Annotated[float | None, option("S", "Its time step, if not stated.")] = None,
    columns: Annotated[
        list[str] | None,
        option("NAME|N", "Its column; repeat it for several forces.", "--column"),
    ] = None,
    generated: Annotated[
        str | None, option("KIND", "A synthetic record: white_noise or type_ii.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        option(
            "KEY=VALUE",
            "Change input.* (scale, start, end, duration, rms, seed, ...), model.*, "
            "prediction_error.* or seed, or fix parameters.NAME; repeatable.",
            "--set",
        ),
    ] = None,
    samples: Annotated[int, option("N", "How many runs of the model.")] = 2000,
    levels: Annotated[
        list[float] | None,
        option("P", "A quantile; repeatable. Default: median; 90, 95 and 99 % bands.", "--level"),
    ] = None,
    keep: Annotated[bool, typer.Option("--keep", help="Keep every sample's signals.")] = False,
    name: Annotated[
        str | None, option("NAME", "Call the store's new group prediction_NAME.")
    ] = None,
    out: Annotated[
        Path | None, option("X.zarr|X.csv", "Write there, and leave the store as it is.")
    ] = None,
    campaign: Annotated[
        Path | None, option("FILE", "The campaign file, if its files have moved.")
    ] = None,
    workers: Workers = None,
    surrogate: Annotated[
        bool | None,
        typer.Option(
            "--surrogate/--no-surrogate",
            help="Use the fit to the store's few runs. Default: if nothing is changed.",
        ),
    ] = None,
) -> None:
    """Push a result through its model, under a new input if given.

    This runs the code that the store's campaign names, so use it only on stores that you trust.
    """
    from stochupd.cli.progress import progress_display
    from stochupd.commands.campaign import Campaign
    from stochupd.commands.predict import Request
    from stochupd.commands.predict import predict as carry_out

    chosen = [int(one) if one.isdecimal() else one for one in columns or ()] or None
    keys = {"file": file, "units": units, "dt": dt, "columns": chosen, "generated": generated}
    given = {key: value for key, value in keys.items() if value is not None}
    request = Request(
        input=given or None,
        overrides=overrides or (),
        samples=samples,
        levels=levels or None,
        keep=keep,
        name=name,
        out=out,
        workers=workers,
        surrogate=surrogate,
    )
    with progress_display() as observer:
        loaded = None if campaign is None else Campaign.load(campaign)
        prediction, place = carry_out(store, loaded, request, observer)
    _print_prediction(prediction)
    print(f"Prediction: {place}")


def _print_prediction(prediction: "xr.Dataset") -> None:
    from stochupd.cli.text import console, number, print_remarks, table

    out, about = console(), prediction.attrs
    under = f" under {about['input']}" if about["input"] else ""
    runs = f"{about['simulator_runs']:,} runs{under}, {about['failed_runs']:,} failed"
    out.print(runs, style="bold", soft_wrap=True)
    prefix, heading = ("peak_", "absolute peak of") if "peak" in prediction else ("", "output")
    levels = prediction["level"].to_numpy()
    shown = [index for index, level in enumerate(levels) if len(levels) < 4 or 0.04 < level < 0.96]
    figures = table(heading, "units", "mean", "sd", *(f"{100 * levels[i]:g} %" for i in shown))
    columns = [
        prediction[f"{prefix}mean"].to_numpy(),
        prediction[f"{prefix}sd"].to_numpy(),
        *prediction[f"{prefix}quantiles"].to_numpy()[shown],
    ]
    channels, units = prediction["channel"].to_numpy(), prediction["units"].to_numpy()
    for row in range(min(len(channels), _ROWS_SHOWN)):
        figures.add_row(str(channels[row]), str(units[row]), *(number(one[row]) for one in columns))
    out.print(figures)
    if len(channels) > _ROWS_SHOWN:
        out.print(f"... and {len(channels) - _ROWS_SHOWN} more channels.")
    print_remarks(about["notes"], about["warnings"])
