"""The limits of control groups, in made-up trees."""

import math

import pytest

from ellpack import Communicator, cgroups, threads
from sparsemd import InputError
from tests.samples import Electrons, water

V1 = "5:cpu,cpuacct:/slurm/job\n4:memory:/slurm/job/step\n1:name=systemd:/other\n0::/\n"
V1_QUOTA = {"cpu/slurm/job/cpu.cfs_quota_us": 250000, "cpu/slurm/job/cpu.cfs_period_us": 100000}


@pytest.fixture
def join(tmp_path, monkeypatch):
    def join(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("\n\n", "\n"))

    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    return join


@pytest.mark.parametrize(
    ("membership", "files", "memory", "cores"),
    [
        (V1, {"memory/slurm/job/memory.limit_in_bytes": 7, "memory/memory.limit_in_bytes": 2**63, **V1_QUOTA}, 7, 2.5),
        (V1, {"memory/memory.limit_in_bytes": 9, **V1_QUOTA, "cpu/slurm/job/cpu.cfs_quota_us": -1}, 9, math.inf),
        ("0::/a/b:c", {"a/b:c/memory.max": "max", "a/memory.max": 5, "a/b:c/cpu.max": "300 100"}, 5, 3),
        ("0::/", {"memory.max": "max", "cpu.max": "max 100000"}, math.inf, math.inf),
        ("nonsense", {}, math.inf, math.inf),
    ],
)
def test_the_tightest_limit_above_the_process_holds(join, membership, files, memory, cores):
    join(membership, files)
    assert (cgroups.memory_limit(), cgroups.core_quota()) == (memory, cores)


def test_a_job_under_version_1_is_held_to_its_memory(join):
    join(V1, {"memory/slurm/job/memory.limit_in_bytes": 1_000_000})
    with pytest.raises(InputError, match="there are 0.001 GB"):
        Electrons(water(), solver="dense")


def test_a_quota_limits_the_share_of_cores(join, monkeypatch):
    monkeypatch.setattr(threads, "allowed_cores", lambda: set(range(64)))
    assert threads.core_share(Communicator()) == 64
    join(V1, V1_QUOTA)
    assert threads.core_share(Communicator()) == 2
