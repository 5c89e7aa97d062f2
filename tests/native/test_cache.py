"""The cache of compiled code survives crowds, kills and damage."""

import os
import shutil
import subprocess

import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.expressions.parser import parse
from dolfinx_tamed.expressions.printing import to_c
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


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o755), (0o002, 0o775), (0o077, 0o700)])
def test_entries_follow_the_umask(umask, mode, tmp_path, monkeypatch):
    monkeypatch.setenv("DOLFINX_TAMED_CACHE", str(tmp_path))
    before = os.umask(umask)
    try:
        entry = cache.cached_folder("key", lambda folder: (folder / "code").touch())
    finally:
        os.umask(before)
    assert entry.stat().st_mode & 0o777 == mode


@pytest.mark.slow
def test_a_read_only_cache_and_another_accounts_entries_serve(tmp_path):
    # Modes mean nothing to root, unless it gives up its powers.
    plain = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.getuid() == 0)
    if plain and (not shutil.which("setpriv") or run([*plain, "true"]).returncode):
        pytest.skip("root cannot give up its powers")
    (case := tmp_path / "case.toml").write_text(CASE)
    store = tmp_path / "cache"

    def succeeds(*settings, **env):
        command = launch("run", case, "-o", tmp_path / "out", "--overwrite", *settings)
        done = run([*plain, *command], {"DOLFINX_TAMED_CACHE": str(store)} | env)
        assert done.returncode == 0, done.stderr

    (wrapper := tmp_path / "cc.sh").write_text(f'echo >> {tmp_path}/calls; exec cc "$@"')
    counted = {"CC": f"sh {wrapper}"}
    succeeds(**counted)
    theirs = list(store.iterdir())
    for path in theirs:
        path.chmod(0)
    succeeds(**counted)
    (tmp_path / "calls").unlink()
    for path in [store, *(p for e in set(store.iterdir()) - {*theirs} for p in [e, *e.iterdir()])]:
        path.chmod(0o555)
    succeeds(**counted)
    assert not (tmp_path / "calls").exists()
    succeeds("--set", "equation.f=-u**5", **counted)
    assert (tmp_path / "calls").exists()


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(tamed.InputError, match=r"no-such-compiler.*Install gcc or clang"):
        compiler.load("int unused;")


def test_no_name_or_number_of_a_user_reaches_c():
    code, numbers = to_c(parse("exit * u + 12345", "f", [s.u], {"exit": 678.0}), [s.u])
    assert sorted(numbers) == [678, 12345]
    assert not any(word in code for word in ("exit", "678", "12345"))
