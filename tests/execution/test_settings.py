import tomllib

import pytest

from stochupd.campaign.file import validate
from stochupd.core.errors import InputError
from stochupd.execution.settings import ClusterTable, megabytes_of, seconds_of
from stochupd.execution.slurm.allocation import cores_by_node
from stochupd.execution.start import available_cores, start_executor
from tests.conftest import ROOT


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.delenv("STOCHUPD_PROFILE", raising=False)
    (tmp_path / "stochupd").mkdir()
    return lambda text: validate(ClusterTable, tomllib.loads(text), tmp_path, "cluster")


def test_times_memory_and_cores_as_slurm_writes_them():
    times = ["90", "10:30", "4:00:00", "2-12", "1-00:30", "1-02:03:04", "UNLIMITED"]
    assert list(map(seconds_of, times)) == [5400, 630, 14400, 216000, 88200, 93784, None]
    assert list(map(megabytes_of, ["500M", "4 GB", "1.5GiB", "4"])) == [500, 4096, 1536, None]
    assert cores_by_node("4(x2),3,128(x1)") == [4, 4, 3, 128]


def test_a_wall_time_needs_no_quotes(load):
    assert load("walltime = 04:00:00").walltime == "04:00:00"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("partion = 'a'", "Did you mean 'partition'"),
        ('partition = "a\\n#SBATCH --uid=0"', "partition: .* has characters"),
        ('account = "a b"', "account: .* has characters"),
        ('directives = ["--qos=a\\necho b"]', "not one line"),
        ('directives = ["qos=long"]', "not one line"),
        ('walltime = "4 hours"', "not a wall time"),
        ('walltime = "0"', "not a wall time"),
        ("memory = 4", "not an amount of memory"),
        ("jobs = 0", "greater than or equal to 1"),
        ("workers = 100000", "less than or equal"),
        ('kind = "scheduler"', "exactly one of address, scheduler_file"),
        ('address = "tcp://127.0.0.1:1"', 'add kind = "scheduler"'),
    ],
)
def test_bad_keys(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_profile_fills_in_what_the_campaign_leaves_open(load, tmp_path, monkeypatch):
    (tmp_path / "stochupd" / "site.toml").write_text(
        '[cluster]\npartition = "p"\njobs = 9\ndriver = { partition = "long", memory = "1G" }'
    )
    monkeypatch.setenv("STOCHUPD_PROFILE", "site")
    cluster = load('kind = "slurm"\njobs = 2\ndriver.memory = "3G"')
    assert (cluster.partition, cluster.jobs) == ("p", 2)
    assert (cluster.driver.partition, cluster.driver.memory) == ("long", "3G")
    assert load("").partition is None


def test_a_mistake_in_a_profile_names_the_profile(load, tmp_path):
    (tmp_path / "site.toml").write_text('[cluster]\nacount = "a"')
    with pytest.raises(InputError, match=r"site\.toml.*Did you mean 'account'"):
        load('kind = "slurm"\nprofile = "site.toml"')


def test_a_campaign_runs_where_its_profile_is_missing(load):
    cluster = load('kind = "slurm"\nprofile = "elsewhere"')
    with start_executor(cluster, None, workers=0) as executor:
        assert executor.workers == 0
    with pytest.raises(InputError, match=r"there is no .*elsewhere\.toml"):
        start_executor(cluster, None)


def test_the_shipped_profiles_are_valid(load):
    profiles = sorted((ROOT / "cluster" / "profiles").glob("*.toml"))
    modes = {load(f"kind = 'slurm'\nprofile = '{profile}'").mode for profile in profiles}
    assert modes == {"jobs", "allocation"}


def test_an_allocation_limits_the_default_workers(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    assert available_cores() == 1
