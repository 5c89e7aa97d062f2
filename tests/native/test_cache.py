"""The cache of compiled code survives crowds, kills and damage."""

import subprocess

import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.model import symbols as s
from dolfinx_tamed.model.parser import parse
from dolfinx_tamed.model.printing import to_c
from dolfinx_tamed.native import cache, compiler
from support import ENV, launch, run

CASE = """
mesh = {shape = "interval", cells = 8}
equation = {f = "a * (u - u**3)", g = "b * u", initial = 1}
parameters = {a = 2, b = 0.5}
noise = {modes = 2, spectrum = "1"}
scheme.dt = 0.01
run.t_end = 0.1
"""


def test_jobs_share_a_cold_cache_and_mend_a_damaged_one(tmp_path):
    (case := tmp_path / "case.toml").write_text(CASE)
    env = {"DOLFINX_TAMED_CACHE": str(store := tmp_path / "cache")}
    commands = [launch("run", case, "-o", tmp_path / f"job{k}") for k in range(3)]
    jobs = [subprocess.Popen(c, env=ENV | env, stdout=subprocess.DEVNULL) for c in commands]
    assert [job.wait(200) for job in jobs] == [0, 0, 0]
    entries = sorted(store.iterdir())
    for library in store.glob("*/*.so"):
        library.write_bytes(library.read_bytes()[:3000])
    for marker in store.glob("*/*.cached"):
        marker.unlink()
    assert run(launch("run", case, "-o", tmp_path / "again"), env).returncode == 0
    assert len({path.read_text() for path in tmp_path.glob("*/series.csv")}) == 1
    sweep = ["--set", "parameters.a=7", "--set", "parameters.b=1", "--set", "scheme.dt=0.002"]
    assert run(launch("run", case, "-o", tmp_path / "sweep", *sweep), env).returncode == 0
    assert sorted(store.iterdir()) == entries


def test_another_processor_gets_its_own_entry(tmp_path, monkeypatch):
    monkeypatch.setenv("DOLFINX_TAMED_CACHE", str(tmp_path))
    here = cache.cached_folder("key", lambda folder: (folder / "code").write_text("here"))
    monkeypatch.setattr(cache, "_machine", lambda: "another")
    there = cache.cached_folder("key", lambda folder: (folder / "code").write_text("there"))
    assert [(folder / "code").read_text() for folder in (here, there)] == ["here", "there"]


def test_an_unusable_cache_folder_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DOLFINX_TAMED_CACHE", str(tmp_path / "file" / "cache"))
    assert (cache.cached_folder("key", lambda folder: (folder / "a").touch()) / "a").exists()


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(tamed.InputError, match=r"no-such-compiler.*Install gcc or clang"):
        compiler.load("int unused;")


def test_no_name_or_number_of_a_user_reaches_c():
    code, numbers = to_c(parse("exit * u + 12345", "f", [s.u], {"exit": 678.0}))
    assert sorted(numbers) == [678, 12345]
    assert not any(word in code for word in ("exit", "678", "12345"))
