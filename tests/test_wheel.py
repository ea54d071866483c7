"""The package as a user installs it, away from the checkout."""

import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_runs_the_bridge_campaign_and_reports_it(tmp_path):
    # The wheel is built from the source archive, so a file missing from either one shows.
    call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", ROOT, cwd=tmp_path)
    venv.create(tmp_path / "venv", with_pip=True)
    scripts = tmp_path / "venv" / "bin"
    call(scripts / "pip", "install", "--no-deps", *tmp_path.glob("dist/*.whl"), cwd=tmp_path)
    # The dependencies are borrowed. Their folder's own .pth files, and so the checkout, are not.
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": tmp_path / "venv"}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    where = call(scripts / "python", "-c", "import stochupd as s; print(s.__file__)", cwd=tmp_path)
    assert Path(where.strip()).parent == packages / "stochupd"
    assert (packages / "stochupd" / "py.typed").exists()
    call(scripts / "stochupd", "init", "opensees_column", "column", cwd=tmp_path)
    assert {file.suffix for file in (tmp_path / "column").iterdir()} == {
        ".toml",
        ".template",
        ".csv",
    }
    call(scripts / "stochupd", "init", "bridge_pier", cwd=tmp_path)
    assert "rho_x1_x2" in call(scripts / "stochupd", "run", "bridge_pier.toml", cwd=tmp_path)
    call(scripts / "stochupd", "report", "bridge_pier.zarr", "--out", "page.html", cwd=tmp_path)
    assert "rho_x1_x2" in (tmp_path / "page.html").read_text(encoding="utf-8")
