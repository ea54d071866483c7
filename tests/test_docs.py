"""The manual says what the product does."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import jsonschema
import pytest

from docs import make_gallery
from docs.make_reference import generated_files

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"


def test_the_tutorial_leads_from_a_function_and_a_csv_to_a_report(command, tmp_path, monkeypatch):
    text = (DOCS / "guides/tutorial.md").read_text(encoding="utf-8")
    for name, content in re.findall(r"Save it as `(.+?)`:\n\n```\w+\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(content, encoding="utf-8")
    assert len((tmp_path / "cantilever.toml").read_text().splitlines()) <= 15
    for line in re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].splitlines():
        command(*shlex.split(line)[1:], cwd=tmp_path)
    assert "thickness_mean" in (tmp_path / "report.html").read_text(encoding="utf-8")
    summary = json.loads(command("summary", tmp_path / "cantilever.zarr", "--json").stdout)
    assert summary["warnings"] == [] and not summary["assumes_no_noise"]
    stated = re.findall(r"\| `(\w+_mean)` \|.*\| ([\d.]+) \w+ \|", text)
    assert len(stated) == 2
    for name, value in stated:
        found = summary["estimates"][name]
        assert found["mean"] == pytest.approx(float(value), abs=0.5 * found["sd"])
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[-1], names)
    assert names["draws"].shape == (1000, 2)


def test_the_gallery_has_every_workflow_and_notebook_as_they_are():
    shown = {name for group in make_gallery.SHOWN.values() for name in group}
    assert shown == {file.stem for file in ROOT.glob("workflows/**/*.toml")}
    index = (DOCS / "gallery/index.md").read_text(encoding="utf-8")
    assert index == "\n\n".join(make_gallery.index_page()) + "\n"
    for notebook in make_gallery.NOTEBOOKS:
        page = (DOCS / "gallery" / f"{notebook.stem}.md").read_text(encoding="utf-8")
        cells = json.loads(notebook.read_bytes())["cells"]
        assert all("".join(one["source"]) in page for one in cells), "run `make gallery`"


@pytest.mark.parametrize("name", make_gallery.MEASURED)
def test_the_campaigns_on_measured_data_are_valid(name, data, command, tmp_path):
    file = make_gallery.measured_campaign(name, data / make_gallery.MEASURED[name][0], tmp_path)
    assert "is valid" in command("check", file).stdout


def test_the_guides_are_short():
    pages = [DOCS / "index.md", *DOCS.glob("guides/*.md")]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) <= 15_000


def test_the_references_are_up_to_date():
    for path, text in generated_files().items():
        assert path.read_text(encoding="utf-8") == text, f"{path.name} is stale: run `make docs`"


@pytest.mark.parametrize("file", sorted(ROOT.glob("workflows/**/*.toml")), ids=lambda f: f.stem)
def test_the_json_schema_accepts_each_workflow_and_refuses_a_misspelt_key(file):
    schema = json.loads((DOCS / "campaign.schema.json").read_text(encoding="utf-8"))
    validator = jsonschema.Draft202012Validator(schema)
    tables = tomllib.loads(file.read_text(encoding="utf-8"))
    validator.validate(tables)
    assert not validator.is_valid(tables | {"model": tables["model"] | {"timeuot": 1}})


def test_the_links_of_the_readme_lead_somewhere():
    """Those of the manual are checked when the site is built."""
    page = ROOT / "README.md"
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
