"""The memory and the cores, under made-up control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from qneig.linalg import machine


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """A machine with 64 cores and 1 GB. The function writes the process's groups, and then their files."""

    def write(own, files):
        (tmp_path / "own").write_text(own)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_ALL_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**9))
    for name in ("_shared_memory", "_quotas"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    return write


@pytest.mark.parametrize(
    ("own", "files", "cores", "memory"),
    [
        ("0::/\n", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 10**9),
        ("0::/\n", {"cpu.max": "250000 100000", "memory.max": 5000}, 3, 5000),
        ("0::/\n", {"cpu.max": "10000 100000"}, 1, 10**9),
        ("0::/job/step\n", {"job/cpu.max": "4 1", "job/step/cpu.max": "8 1", "job/memory.max": 700}, 4, 700),
        (
            "4:cpu,cpuacct:/docker/1\n3:memory:/docker/1\n",
            {"cpu/cpu.cfs_quota_us": 200, "cpu/cpu.cfs_period_us": 100, "memory/memory.limit_in_bytes": 900},
            2,
            900,
        ),
        ("0::/\n", {"memory.max": 5000, "memory.high": 4000}, 64, 4000),
        ("4:cpu:/\n", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64, 10**9),
    ],
)
def test_the_tightest_limit_holds(groups, own, files, cores, memory):
    groups(own, files)
    assert (machine.cores(), machine.machine_memory()) == (cores, memory)


def test_on_other_systems_psutil_knows_both(groups, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(psutil, "Process", lambda: SimpleNamespace(cpu_affinity=lambda: [0, 2, 4]))
    assert (machine.cores(), machine.machine_memory()) == (3, 10**9)


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"SLURM_MEM_PER_NODE": "300"}, 300),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4"}, 200),
        ({"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "much"}, 10**9 / 2**20),
    ],
)
def test_slurm_limits_the_memory(groups, monkeypatch, variables, megabytes):
    monkeypatch.setattr(os, "environ", variables)
    assert machine.machine_memory() == megabytes * 2**20


@pytest.mark.parametrize(
    ("limits", "processes", "left"),
    [({}, 1, 10**9 - 100), ({}, 4, 10**9 // 4 - 100), ({"vms": 1000}, 4, 700), ({"vms": 1000, "data": 500}, 1, 300)],
)
def test_what_a_process_holds_is_not_left(groups, monkeypatch, limits, processes, left):
    held = SimpleNamespace(rss=100, data=200, vms=300)
    monkeypatch.setattr(psutil, "Process", lambda: SimpleNamespace(memory_info=lambda: held))
    monkeypatch.setattr(machine, "_own_limits", limits.copy)
    assert machine.memory_left(processes) == left
