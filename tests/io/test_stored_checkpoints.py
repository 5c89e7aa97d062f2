"""Checkpoints that earlier code wrote. Never write them again: add a folder for a new format."""

import math
import shutil

from mpi4py import MPI

import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.parallel import on_root
from support import ROOT, by_position

DATA = ROOT / "tests/data"
pytestmark = pytest.mark.filterwarnings("ignore:2 of the 4 noise modes")


def resume(stored, folder, setting):
    on_root(MPI.COMM_WORLD, lambda: shutil.copytree(DATA / stored, folder / "out"))
    settings = [setting, f"run.ranks_per_path={MPI.COMM_WORLD.size}"]
    command = stored.rpartition("/")[2]
    return tamed.run_case(
        command, DATA / "format2/case.toml", folder / "out", settings, resume=True
    )


# The values are those of undisturbed studies, by the code that wrote format 1.
@pytest.mark.mpi
@pytest.mark.parametrize("stored", ["format1/waves/ensemble", "format2/ensemble"])
def test_an_ensemble_with_finished_samples_goes_on(stored, folder):
    result = resume(stored, folder, "ensemble.samples=20")
    assert result.timing.path_steps == 2 * 16
    found = [
        result.observables["square"].mean,
        *map(sum, map(by_position, result.fields().values())),
    ]
    assert found == pytest.approx([0.0030142049824836, -0.040360258793507, 0.033092793267278], 1e-7)


@pytest.mark.parametrize(
    ("command", "setting", "steps", "expected"),
    [
        ("run", "run.t_end=0.2", 4, 0.0039919063077804495),
        ("ergodic", "run.t_end=0.2", 8, 0.002880017912075882),
        ("convergence", "convergence.samples=3", None, 0.010580972171202373),
        ("mlmc", "scheme.stepper=auto", 0, 0.019787896100912312),
    ],
)
@pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")
def test_what_format_2_stored_goes_on(command, setting, steps, expected, folder):
    result = resume(f"format2/{command}", folder, setting)
    if command == "convergence":
        found = result.summary()["levels"][0]["error"]
    else:
        found = result.observables["square"]
        found = found if command == "run" else found.mean
        assert result.timing.path_steps == steps
    assert found == pytest.approx(expected, 1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(("method", "time"), [("direct", 49.45875), ("splitting", 60.306534014475)])
@pytest.mark.filterwarnings("ignore:The step's bias makes")
@pytest.mark.filterwarnings("ignore:The taming")
def test_a_passage_goes_on_from_paths_under_way(method, time, folder):
    """The times are those of undisturbed studies."""
    out = folder / "out"
    on_root(MPI.COMM_WORLD, lambda: shutil.copytree(DATA / "format2/passage" / method, out))
    result = tamed.run_case("passage", out / "case.toml", out, resume=True)
    assert result.time.mean == pytest.approx(time, 1e-9)


@pytest.mark.filterwarnings("ignore:19 earlier frame")  # only the checkpoint is stored
def test_the_lag_before_a_checkpoint_counts_after_it(folder):
    """Of the 10 e-folds, 9 are in the stored readings. Each loses 3% of its time."""
    out = folder / "out"
    shutil.copytree(DATA / "format2/readings/run", out)
    with pytest.warns(tamed.TamedWarning, match="moves n by about (2[7-9]|30)%"):
        result = tamed.run_case(
            "run", DATA / "format2/readings/case.toml", out, ["run.t_end=10"], resume=True
        )
    assert result.observables["size"] == pytest.approx(1e-5 * math.exp(10 / 1.0625**0.5), 1e-5)
