import base64
import subprocess
import sys
import tomllib
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

import stochupd
from stochupd.campaign.identity import describe
from stochupd.cli.main import app
from stochupd.commands.campaign import tables_of
from stochupd.io.store.datasets import draws_dataset
from stochupd.io.store.writer import writing
from stochupd.methods import METHODS
from stochupd.methods.sentences import rounded
from stochupd.report.recipe import campaign_file, needs_python
from stochupd.runtime.estimates import posterior_estimates
from tests.report.stores import FIGURES, changed, made, unpacked


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces, self.pictures = set(), [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.pictures.append(base64.b64decode(dict(attributes)["src"].partition(",")[2]))

    def handle_data(self, data):
        self.pieces.append(data)


def read(path):
    return Page(path.read_text(encoding="utf-8"))


@pytest.fixture
def without_figures(monkeypatch):
    monkeypatch.setattr("stochupd.report.page.drawings", lambda store: {})


@pytest.fixture
def quick_run(workflows, tmp_path):
    """Runs `stochupd run` on a small campaign in this process, into tmp_path/rig.zarr."""

    def run(*overrides):
        arguments = ["run", str(workflows / "friction_rig.toml"), "--workers", "0"]
        for override in ("sampler.particles=100", *overrides):
            arguments += ["--set", override]
        return CliRunner().invoke(app, [*arguments, "--out", str(tmp_path / "rig.zarr")])

    return run


@pytest.mark.parametrize("name", FIGURES)
def test_a_store_of_format_1_opens_whole(archived, reported, name):
    result = archived(name)
    for group in result.tree.children.values():
        assert all(variable.to_numpy().size for variable in group.variables.values())
    summary, page = result.summary(), read(reported(name))
    assert summary["status"] == "complete"
    assert all(quantity in page.text for quantity in summary["estimates"])
    assert len(page.pictures) == len(FIGURES[name])
    assert page.text.index("Answer") < page.text.index("Figures") < page.text.index("reproduce")
    assert reported(name).stat().st_size < 1_500_000


@pytest.mark.parametrize("name", FIGURES)
def test_the_campaign_on_the_page_is_the_one_that_ran(archived, reported, name):
    (text,) = [piece for piece in read(reported(name)).pieces if piece.startswith("method = ")]
    stored = archived(name).tree.attrs["campaign"]
    assert tomllib.loads(text) == {k: v for k, v in stored.items() if k != "cluster" and v != {}}


def test_every_workflow_survives_being_written_out(workflows, tmp_path):
    for path in workflows.rglob("*.toml"):
        _, described = describe(tables_of(stochupd.Campaign.load(path)))
        (again := tmp_path / path.name).write_text(campaign_file(described["campaign"]), "utf-8")
        identity = describe(tables_of(stochupd.Campaign.load(again)))[0].entries
        assert list(identity.items()) == list(described["identity"].items()), path
        assert not needs_python(described["campaign"])
    assert needs_python({"model": {"python": "<function simulate 1f2e>"}})


def test_the_answer_gives_a_deviation_where_the_store_has_a_variance(archived, reported):
    variances = archived("selection").tree["posterior"]["k1_variance"]
    sentence = read(reported("selection")).text.partition("k1 has")[2]
    deviation, units = sentence.partition("standard deviation of ")[2].split()[:2]
    assert float(deviation) == pytest.approx(np.sqrt(np.median(variances)), rel=0.005)
    assert units == "N/m"


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (3.081512, 0.0114, "3.082"),
        (-0.0532, 0.24, "-0.053"),
        (20881.3, 310, "20881"),
        (2.1034e11, 3e9, "2.103e+11"),
        (0.7, 0, "0.7"),
        (None, 1, ""),
    ],
)
def test_values_are_rounded_to_their_uncertainty(value, sd, text):
    assert rounded(value, sd) == text


def test_intervals_that_are_not_credible_are_not_called_so(tmp_path, without_figures):
    result = unpacked("selection", tmp_path)
    assert "90 % credible interval" in read(result.report()).text
    text = read(changed(result, credible_intervals=False).report()).text
    assert "credible" not in text
    assert "set by ε" in text


def test_an_undecided_selection_names_no_winner(tmp_path, without_figures):
    text = read(changed(unpacked("selection", tmp_path), selected="undecided").report()).text
    assert "does not decide" in text
    assert "favours" not in text


def test_separate_optima_are_listed_and_not_averaged(tmp_path, without_figures):
    result = changed(unpacked("manifold", tmp_path), manifold_dimension=0)
    optima = result.tree["branches"]["optimum"].to_numpy()
    text = read(result.report()).text.partition("Notes")[0]
    assert all(f"theta1 = {optimum[0]:.4g}," in text for optimum in optima[:2])


@pytest.mark.parametrize("method", ["later_method", "parameters.study"])
def test_a_store_of_an_unknown_method_is_refused(tmp_path, method):
    with pytest.raises(stochupd.InputError, match=f"unknown method '{method}'"):
        made(tmp_path / "a.zarr", {}, method).report()


def test_an_answer_imports_only_the_sentences_of_a_method(archived):
    script = (
        "import sys, stochupd\n"
        "for store in sys.argv[1:]: stochupd.open(store)._repr_html_()\n"
        "print(*sys.modules)"
    )
    stores = [archived(name).path for name in ("selection", "modal", "hierarchical", "manifold")]
    loaded = subprocess.check_output([sys.executable, "-c", script, *stores], text=True).split()
    inside = {
        name for name in loaded if name.startswith("stochupd.methods.") and name.count(".") > 2
    }
    assert inside == {f"stochupd.methods.{method}.sentences" for method in METHODS}
    assert not {"numba", "cvxpy"} & set(loaded)


def test_users_text_stays_text(tmp_path):
    name = "<script>$a$ 剛性 & 'x'"
    posterior = draws_dataset({name: np.arange(51.0)}, {name: "<i>"})
    summary = {"estimates": posterior_estimates(posterior), "warnings": [name], "notes": [name]}
    result = made(tmp_path / "<b>.zarr", {"posterior": posterior}, **summary)
    with writing(result.path) as store:
        store.update(campaign={"title": f"</title></pre>{name}"}, input_hashes={name: "0"})
    for page in (read(result.report()), Page(result._repr_html_())):
        assert not page.tags & {"script", "b", "i"}
        assert f"{name} is 25 <i>" in page.text
        assert f"{name} [<i>]" in " ".join(
            " ".join(ElementTree.fromstring(page.pictures[0]).itertext()).split()
        )


def test_jupyter_gets_the_answer_and_the_first_figure(archived):
    page = Page(archived("hierarchical")._repr_html_())
    assert "frequency has a mean of" in page.text
    assert len(page.pictures) == 1
    assert not page.tags & {"html", "style"}  # They would restyle the notebook.


@pytest.mark.parametrize(
    ("status", "words"),
    [("queued", "waiting in the queue"), ("running", "was interrupted"), ("stopped", "stopped")],
)
def test_a_store_without_groups_says_what_became_of_the_run(tmp_path, status, words):
    page = read(made(tmp_path / "a.zarr", {}, status=status).report())
    assert words in page.text
    assert not page.pictures


def test_a_run_in_progress_shows_its_stages(archived, tmp_path):
    stages = archived("selection").tree["stages"].to_dataset().isel(stage=slice(4))
    result = made(tmp_path / "a.zarr", {"stages": stages}, "distribution", "running")
    with writing(result.path) as store:
        store.write_progress({"activity": "sampling", "stage": 3, "beta": 0.0125, "runs": 1234})
        page = read(result.report())
    assert "still going, so there is no answer yet. Last seen: sampling, stage 3, β = 0.0125" in (
        page.text
    )
    assert "1,234 simulator runs" in page.text
    assert len(page.pictures) == 1


def test_a_run_that_spent_its_budget_gets_a_report_without_an_answer(quick_run, tmp_path):
    assert quick_run("sampler.max_evaluations=1500").exit_code == 1
    page = read(tmp_path / "rig.html")
    assert "used up its budget" in page.text
    assert "credible" not in page.text
    assert page.pictures
    assert "could not be drawn" not in page.text


def test_run_writes_the_report_but_not_over_a_file_of_the_user(
    quick_run, tmp_path, without_figures
):
    page = tmp_path / "rig.html"
    page.write_text("my notes")
    done = quick_run()
    assert (done.exit_code, page.read_text()) == (0, "my notes")
    assert "is not a stochupd report" in done.output
    page.unlink()
    for _ in range(2):  # The second replaces the first.
        assert f"Report: {page}" in quick_run().output
    assert "friction_force is" in read(page).text


def test_a_failure_to_report_does_not_fail_the_run(quick_run, tmp_path, monkeypatch):
    monkeypatch.setattr("stochupd.report.page.drawings", lambda store: 1 / 0)
    done = quick_run()
    assert done.exit_code == 0
    assert "no report was written" in done.output
    assert stochupd.open(tmp_path / "rig.zarr").summary()["status"] == "complete"


def test_a_damaged_group_costs_only_its_own_figure(tmp_path):
    result = unpacked("hierarchical", tmp_path)
    (result.path / "segment_fits" / "fitted" / "c" / "0" / "0" / "0").write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="'Fits of single segments' could not be drawn"):
        page = read(result.report())
    assert len(page.pictures) == len(FIGURES["hierarchical"]) - 1
    assert "could not be drawn" in page.text


def test_the_command_writes_where_it_is_told(command, tmp_path):
    made(tmp_path / "run.v2", {}, status="stopped")
    assert command("report", "run.v2", cwd=tmp_path).stdout == "Report: run.v2.html\n"
    command("report", "run.v2", "--out", "pages/a.html", cwd=tmp_path)
    assert "stopped" in read(tmp_path / "pages" / "a.html").text
    assert "no such store" in command("report", tmp_path / "none.zarr", status=2).stderr


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.pdf", "ends in .html"), ("folder.html", "left as it is"), ("file/a.html", "cannot write")],
)
def test_a_wrong_place_is_refused(tmp_path, name, message):
    (tmp_path / "folder.html").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(stochupd.InputError, match=message):
        made(tmp_path / "a.zarr", {}, status="stopped").report(tmp_path / name)
