"""Compiled code on other CPUs, and its cache on disk. Each case needs a process of its own."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rn_ssm as rn
from rn_ssm.codegen.jit import host

PATHS = """
import json, rn_ssm as rn
from rn_ssm.codegen.jit import host
model = rn.parse("0 -> X ; 20 * (1.5 + sin(time)) / (1 + (X / 9)^1.5)\\n2 X -> 0 @ 0.1")
found = rn.simulate(model, [1, 5], n=70, seed=1).states.values.tolist()
"""
FILTERS = """
seen = model.with_observations([[1]], 4)
data = rn.simulate(seen, [1, 2], seed=2).data(0)
found = found, [rn.filter(seen, data, x, seed=1).loglik for x in ("gpf", "qpf", "exact", "bridge")]
"""
CPUS = {"SSE2": ("x86-64", "+sse2"), "AVX2": ("haswell", "+avx2,+fma")}


def start(script, folder=None, **settings):
    """What the script calls `found` comes back through `finish`."""
    report = "print(json.dumps([found, host(), rn.__file__]))"
    return subprocess.Popen(
        [sys.executable, "-c", script + report], cwd=folder, stdout=subprocess.PIPE, text=True,
        env={name: value for name, value in (os.environ | settings).items() if value is not None},
    )  # fmt: skip


def finish(child):
    printed = child.communicate()[0]
    assert child.returncode == 0
    return json.loads(printed)


@pytest.fixture(scope="module")
def native():
    return finish(start(PATHS + FILTERS))[0]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="forces x86 instruction sets")
@pytest.mark.slow
def test_narrower_vectors_give_the_same_answers_from_the_same_cache(native):
    usable = [cpu for cpu in CPUS.values() if set(cpu[1].split(",")) <= set(host()[1].split(","))]
    children = [start(PATHS + FILTERS, NUMBA_CPU_NAME=x, NUMBA_CPU_FEATURES=y) for x, y in usable]
    for cpu, ((paths, logliks), used, _) in zip(usable, map(finish, children), strict=True):
        assert tuple(used) == cpu
        assert paths == native[0]
        assert logliks == pytest.approx(native[1], rel=1e-7)


@pytest.mark.slow
def test_two_processes_fill_an_empty_cache_at_once(native, tmp_path):
    children = [start(PATHS, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [finish(child)[0] for child in children] == [native[0]] * 2
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert finish(start(PATHS, NUMBA_CACHE_DIR=str(tmp_path)))[0] == native[0]
    assert files
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}


@pytest.mark.slow
def test_an_installation_where_nothing_can_be_written(native, tmp_path):
    # A file in a folder's place stops even root, whom permissions do not.
    copy = tmp_path / "rn_ssm"
    shutil.copytree(Path(rn.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [each.parent for each in copy.rglob("__init__.py")]:
        (blocked := folder / "__pycache__").touch()
    places = {"NUMBA_CACHE_DIR": None, "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    paths, _, source = finish(start(PATHS, tmp_path, **places))
    assert Path(source).parent == copy
    assert paths == native[0]
    assert not list(tmp_path.rglob("*.nbi"))
