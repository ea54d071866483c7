"""The runner of `make validate` and `make bench`."""

import pytest

from validation.scripts import jobs_of, run_scripts

SCRIPT = """import sys
from pathlib import Path

def main():
    job = " ".join([Path(__file__).stem, *sys.argv[1:]])
    with open("ran.txt", "a") as ran:
        print(job, file=ran)
    print(f"figures of {job}")
    BODY

main()
"""


@pytest.fixture
def root(tmp_path):
    """A project whose study `last` fails until the file `mended` is there."""
    for folder in ("studies", "stochupd"):
        (tmp_path / folder).mkdir()
    bodies = {
        "first": "",
        "lacking": "print('Skipped: no data.')",
        "last": "sys.exit(not Path('mended').exists())",
    }
    for name, body in bodies.items():
        (tmp_path / "studies" / f"{name}.py").write_text(SCRIPT.replace("BODY", body))
    (tmp_path / "studies" / "helper.py").write_text("")
    (tmp_path / "stochupd" / "core.py").write_text("")
    with pytest.raises(SystemExit, match=r"Failed: last$"):
        run_scripts("studies", root=tmp_path)
    (tmp_path / "mended").touch()
    return tmp_path


def jobs_run(root):
    (root / "ran.txt").unlink()
    run_scripts("studies", root=root)
    return (root / "ran.txt").read_text().splitlines()


def test_a_run_goes_on_where_it_stopped_and_the_next_starts_anew(root, capsys):
    capsys.readouterr()
    assert jobs_run(root) == ["lacking", "last"]
    assert "first, passed earlier\nfigures of first" in capsys.readouterr().out
    assert jobs_run(root) == ["first", "lacking", "last"]


@pytest.mark.parametrize("changed", ["stochupd/core.py", "studies/first.py"])
def test_figures_of_other_code_are_not_kept(root, changed):
    with (root / changed).open("a") as file:
        file.write("# changed\n")
    assert jobs_run(root) == ["first", "lacking", "last"]


def test_a_script_that_is_given_in_parts_is_not_run_whole_too(root):
    jobs = jobs_of(root / "studies", ["last b", "last a", "last b"])
    assert jobs == ["last b", "last a", "first", "lacking"]
