"""What the figures, the page and the terminal say of influence, surrogates and Laplace fits."""

import numpy as np
import pytest
import xarray as xr

from stochupd import InputError, figures
from stochupd.cli.text import print_summary
from tests.report.stores import changed, made, unpacked
from tests.report.test_figures import AWKWARD, faults, words
from tests.report.test_page import read


def with_influence(path, names, channels):
    rng = np.random.default_rng(0)
    variables = {
        "share": (("parameter", "channel"), rng.dirichlet([0.4] * len(names), len(channels)).T),
        "narrowing": ("parameter", np.geomspace(0.9, 400, len(names))),
    }
    return made(
        path, {"influence": xr.Dataset(variables, {"parameter": names, "channel": channels})}
    )


def numbered(stem, count):
    return [f"{stem}{number + 1}" for number in range(count)]


@pytest.mark.parametrize(
    ("names", "channels"),
    [
        *((numbered("x", d), numbered("strain_", n)) for d in (2, 18) for n in (1, 12, 100)),
        (AWKWARD, AWKWARD),
    ],
)
def test_influence_is_legible(names, channels, tmp_path, monkeypatch):
    figure = figures.influence(with_influence(tmp_path / "a.zarr", names, channels))
    assert faults(figure, monkeypatch) == []


def test_influence_shows_what_was_asked_for(tmp_path):
    result = with_influence(tmp_path / "a.zarr", numbered("x", 3), numbered("y", 130))
    assert "120 of the 130 outputs are shown." in words(figures.influence(result))
    cells, bars = figures.influence(result, parameters=["x3", "x1"], channels="y125").axes
    shares = xr.open_zarr(result.path, group="influence")["share"].values[[2, 0], 124]
    assert [text.get_text() for text in cells.texts] == [f"{100 * x:.0f}" for x in shares]
    assert [bar.get_x() + bar.get_width() for bar in bars.patches] == pytest.approx([400, 0.9])


@pytest.mark.parametrize("errors", [[3e4, None, 2.0, 0.1, 0.0], [0.02], [None]])
def test_rounds_are_legible_with_gaps_and_zeros(errors, tmp_path, monkeypatch):
    rounds = [
        {"points": 10 + 4 * index, "log_likelihood_error": error, "shift": error, "moved": 0.5}
        for index, error in enumerate(errors)
    ]
    figure = figures.rounds(made(tmp_path / "a.zarr", {}, surrogate={"rounds": rounds}))
    assert faults(figure, monkeypatch) == []
    assert figure.axes[1].lines[0].get_ydata()[0] == pytest.approx(errors[0] or np.nan, nan_ok=True)


INFLUENCE = {"k": {"narrowing": 12.3, "outputs": {"a": 0.1, "b": 0.001, "<c>": 0.8}}}


@pytest.mark.parametrize(
    ("entries", "said"),
    [
        ({"influence": INFLUENCE}, "k 12 <c> 80 %, a 10 %"),
        ({"surrogate": {"rounds": []}, "converged": False}, "The surrogate has not converged"),
        ({"surrogate": {"rounds": [{}] * 3}, "converged": True}, "converged after 3 checked"),
        ({"laplace": {"gaussian": True}, "converged": True}, "is near enough to Gaussian"),
        ({"laplace": {"gaussian": False}, "converged": True}, "is not shown to be near"),
        ({"laplace": {"gaussian": True}, "converged": False}, "The Laplace fit has not converged"),
    ],
)
def test_the_page_and_the_terminal_say_it(entries, said, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("stochupd.report.page.drawings", lambda store: {})
    result = changed(unpacked("modal", tmp_path), **entries)
    print_summary(result.summary())
    assert said in " ".join(capsys.readouterr().out.split())
    assert said in read(result.report()).text


def test_an_older_store_has_none_of_it(archived, capsys):
    print_summary(archived("modal").summary())
    assert not {"narrowed", "converged"} & set(capsys.readouterr().out.split())
    for draw in (figures.influence, figures.rounds):
        with pytest.raises(InputError, match="has no"):
            draw(archived("modal"))
