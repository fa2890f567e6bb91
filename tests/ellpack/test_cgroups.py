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
    assert (cgroups.memory_left(), cgroups.core_quota()) == (memory, cores)


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        ("0::/", {"memory.max": 100, "memory.current": 70}, 30),
        ("0::/", {"memory.max": 100, "memory.current": 120}, 0),
        (  # shared memory is counted among the files, but cannot be dropped
            "0::/",
            {"memory.max": 100, "memory.current": 95, "memory.stat": "file 60\nactive_file 20\ninactive_file 30"},
            55,
        ),
        ("0::/a/b", {"a/b/memory.max": 50, "a/b/memory.current": 5, "a/memory.max": 100, "a/memory.current": 90}, 10),
        (
            V1,
            {
                "memory/slurm/job/memory.limit_in_bytes": 100,
                "memory/slurm/job/memory.usage_in_bytes": 95,
                "memory/slurm/job/memory.stat": "inactive_file 1\ntotal_active_file 20\ntotal_inactive_file 30",
            },
            55,
        ),
    ],
)
def test_what_is_in_use_counts_but_the_page_cache_does_not(join, membership, files, left):
    join(membership, files)
    assert cgroups.memory_left() == left


def test_a_container_that_is_nearly_full_refuses_what_its_limit_would_hold(join):
    join("0::/", {"memory.max": 8_000_000_000, "memory.current": 7_999_000_000})
    with pytest.raises(InputError, match="there are 0.001 GB"):
        Electrons(water(), solver="dense")


def test_a_job_under_version_1_is_held_to_its_memory(join):
    join(V1, {"memory/slurm/job/memory.limit_in_bytes": 1_000_000})
    with pytest.raises(InputError, match="there are 0.001 GB"):
        Electrons(water(), solver="dense")


def test_a_quota_limits_the_share_of_cores(join, monkeypatch):
    monkeypatch.setattr(threads, "allowed_cores", lambda: set(range(64)))
    assert threads.core_share(Communicator()) == 64
    join(V1, V1_QUOTA)
    assert threads.core_share(Communicator()) == 2
