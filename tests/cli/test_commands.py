"""What each command leaves in its folder."""

import csv
import os
import pty
import subprocess

import numpy as np
import pytest
from PIL import Image

import dolfinx_tamed as tamed
from dolfinx_tamed.cli import progress
from support import ENV, box, by_position, frames_of, launch, messages_of, result_of, run, table_of

COMMON = {"format", "case", "versions", "ranks", "warnings", "mesh", "timing"}
KEYS = {
    "run": {"t", "observables"},
    "ensemble": {"samples", "failed", "observables"},
    "ergodic": {"observables"},
    "convergence": {"levels", "order", "order_interval"},
    "mlmc": {"observables", "levels"},
    "check": {
        "noise",
        "coercive",
        "stable",
        "nondegenerate",
        "dt_max_theory",
        "dt_max_stable",
        "mean_square_bound",
    },
}


def is_a_picture(path):
    return len(np.unique(np.asarray(Image.open(path).convert("L")))) > 20


@pytest.mark.parametrize("command", KEYS)
def test_results_and_pictures(command, case, cli):
    out = case.parent / "out"
    assert cli(command, case, "-o", out)[0] == 0
    result = result_of(out)
    assert set(result) >= COMMON | KEYS[command]
    sizes = {"dim": 2, "vertices": 81, "degree": 1, "nodes": 81, "cells": 128}
    assert result["mesh"] == sizes | {"measure": pytest.approx(1)}
    assert (result["format"], result["case"]["scheme"]["taming"]) == (1, "auto")
    if paths := {"run": 1, "ensemble": 20, "ergodic": 4}.get(command):
        assert result["timing"]["path_steps"] == 32 * paths
        assert (out / "series.csv").read_text().startswith("t,square,centre\n0.0,")
    pictures = tamed.plot(out)
    assert len(pictures) == {"run": 3, "ensemble": 3}.get(command, 1)
    assert all(map(is_a_picture, pictures))


@pytest.mark.mpi
def test_the_command_line_gives_what_python_does(case, cli):
    out = case.parent / "out"
    settings = [
        "run.seed=7",
        "equation.g=1 + u/2",
        "output.fields_every=2**-6",
        "Mesh.Cells=[8, 6]",
    ]
    assert cli("run", case, "-o", out, settings=settings) == (0, "")
    noise = tamed.QWiener([3, 3], "1000 / lam**2")
    problem = tamed.Problem(
        box(8, 6), tamed.allen_cahn(0.5, "1 + u/2"), noise, "sin(pi*x)*sin(pi*y)"
    )
    path = tamed.solve(problem, tamed.TamedEuler(2**-10), 2**-5, seed=7)
    assert result_of(out)["observables"]["square"] == pytest.approx(path.observables["l2"] ** 2)
    np.testing.assert_allclose(table_of(out / "series.csv")[:, 1], path.series["l2"] ** 2)
    times, frames = frames_of(out / "u.vtkhdf")
    assert times == [0, 2**-6, 2**-5]
    np.testing.assert_allclose(frames[-1], by_position(path.u), atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "name"), [("vtkhdf", "u.vtkhdf"), ("xdmf", "u.xdmf"), ("vtx", "u.bp")]
)
def test_field_formats_with_fewer_cells_than_ranks(kind, name, case, cli):
    settings = [
        f"output.format={kind}",
        "mesh.cells=1",
        "boundary.default=neumann",
        "equation.initial=x",
    ]
    out = case.parent / "out"
    assert cli("run", case, "-o", out, settings=settings)[0] == 0
    assert (out / name).exists()
    _, frames = frames_of(out / ("u.vtkhdf" if kind == "vtkhdf" else "last.vtkhdf"))
    assert frames[-1][[0, 3]].mean() == pytest.approx(result_of(out)["observables"]["centre"])


@pytest.mark.mpi
@pytest.mark.parametrize("command", ["ensemble", "ergodic", "convergence"])
def test_groups_of_any_size_give_one_result(command, case, cli):
    from mpi4py import MPI

    tables = []
    for size in (1, MPI.COMM_WORLD.size):
        settings = [
            f"run.ranks_per_path={size}",
            "ensemble.samples=2",
            "convergence.samples=1",
            "ergodic.chains=2",
        ]
        out = case.parent / "out"
        assert cli(command, case, "-o", out, "--overwrite", settings=settings)[0] == 0
        tables.append(
            table_of(out / ("convergence.csv" if command == "convergence" else "series.csv"))
        )
        MPI.COMM_WORLD.Barrier()
    np.testing.assert_allclose(*tables, atol=1e-10)


@pytest.mark.parametrize("cells", [(12,), (5, 5, 5)])
def test_pictures_in_1d_and_3d_need_no_display(cells, tmp_path):
    problem = tamed.Problem(box(*cells), tamed.allen_cahn(), None, "cos(pi*x)")
    writer = tamed.FieldWriter(tmp_path / "u.vtkhdf", every=0.001)
    tamed.save(tamed.solve(problem, tamed.TamedEuler(1e-3), 2e-3, observers=[writer]), tmp_path)
    done = run(launch("plot", tmp_path), {"DISPLAY": ""})
    assert (done.returncode, messages_of(done)) == (0, [])
    assert is_a_picture(tmp_path / "field.png")
    assert Image.open(tmp_path / "field.gif").n_frames == 3


def test_names_stay_text(case, cli):
    names = ['=1+1, "a"', r"$\frac{$ %_", "@x"]
    case.write_text(
        case.read_text().replace(
            "[observables]", "[observables]" + "".join(f"\n'{n}' = 'l2'" for n in names)
        )
    )
    for command in ("ensemble", "ergodic", "mlmc"):
        out = case.parent / command
        assert cli(command, case, "-o", out)[0] == 0
        assert list(result_of(out)["observables"])[:3] == names
        assert is_a_picture(tamed.plot(out)[0])
        for path in out.glob("*.csv"):
            header = next(csv.reader(path.read_text().splitlines()))
            assert not any(name.startswith(("=", "@")) for name in header)
            assert len(header) == table_of(path).shape[1]


def test_init_writes_a_case_that_runs(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init") == (0, "")
    assert cli("run", "case.toml", settings=["run.t_end=1e-4"]) == (0, "")
    assert result_of(tmp_path / "out/case-run")["t"] == 1e-4
    status, message = cli("init")
    assert (status, "exists" in message) == (2, True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_state_that_overflows_exits_3(ranks, case):
    settings = ["--set", "scheme.taming=none", "--set", "equation.initial=100"]
    done = run(launch("run", case, "-o", out := case.parent / "out", *settings, ranks=ranks))
    warning, error = messages_of(done)
    assert done.returncode == 3
    assert warning.startswith("warning:")
    assert error.startswith("error: The state stopped being finite at step ")
    assert 'taming = "auto"' in error
    assert not (out / "result.json").exists()
    assert np.isfinite(table_of(out / "series.csv")[:2]).all()


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_bar_with_the_time_left(ranks, case):
    ours, theirs = pty.openpty()
    command = launch("run", case, "-o", case.parent / "out", "--set", "run.t_end=1e5", ranks=ranks)
    with subprocess.Popen(command, env=ENV, stdin=subprocess.DEVNULL, stderr=theirs) as job:
        os.close(theirs)
        shown = b""
        while b"left" not in shown:
            shown += os.read(ours, 1000)
        job.terminate()
    os.close(ours)
    assert b"\r  0% |" in shown


def test_a_log_gets_a_few_plain_lines(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    bar = tamed.ProgressBar(terminal=False)
    for now[0] in range(101):
        bar(now[0], 100)
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert (len(lines), lines[1]) == (4, "40% done: 00:40 gone, 01:00 left")
