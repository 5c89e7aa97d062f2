"""What release 0.1.0 computed and stored. Never write tests/data/released again: add to it."""

import pickle
import shutil
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import KDTree

import dolfinx_tamed as tamed
from released_cases import CASES, DATA, PICKLED, RESUMED, STUDIES, contents, nodes_and_values

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tamed.TamedWarning")

# A solve leaves a residual of up to 1e-8 of its right side. The error may be larger by the
# condition of the scaled mass matrix, which is about 5 at degree 1 and some tens at degree 3, and
# the steps' errors may add up. A direct solve repeats to rounding, but any solver may be chosen.
TOLERANCE_PER_STEP = 5 * 1e-8
WHOLE = [n for n, case in CASES.items() if "spectral" in n or case.scheme.stepper == "batched"]


def assert_pinned(name, u):
    pinned, (x, values) = np.load(DATA / f"states/{name}.npz")["rows"], nodes_and_values(u)
    distances, nearest = KDTree(x).query(pinned[:, :3])
    assert distances.max() < 1e-12
    # Every case varies by about 1, also the one at 300 K.
    tolerance = TOLERANCE_PER_STEP * CASES[name].steps * CASES[name].degree
    np.testing.assert_allclose(values[nearest], pinned[:, 3:], rtol=0, atol=tolerance)


def load(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def leaves(value, key=""):
    """Nested values by their path, so that later code may add keys beside them."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{key}/{name}")
    else:
        yield key, value


def differences(result, stored, **tolerances):
    """What a result has in place of each stored value that it does not repeat."""
    found, changed = dict(leaves(contents(result))), {}
    for key, value in leaves(stored):
        near = pytest.approx(value, nan_ok=True, **tolerances) if type(value) is float else value
        if (now := found.get(key, "missing")) != near:
            changed[key] = value, now
    return changed


@pytest.mark.parametrize("name", CASES)
def test_a_path_repeats(name):
    assert_pinned(name, CASES[name].solve().u)


@pytest.mark.mpi
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", [name for name in CASES if name not in WHOLE])
def test_a_path_repeats_on_a_split_mesh(name):
    assert_pinned(name, CASES[name].solve(MPI.COMM_WORLD).u)


@pytest.mark.mpi
@pytest.mark.parametrize("name", RESUMED)
def test_a_checkpoint_goes_on_to_the_pinned_state(name, tmp_path):
    comm = MPI.COMM_SELF if name in WHOLE else MPI.COMM_WORLD
    out = tmp_path / "out"
    out = comm.bcast(shutil.copytree(DATA / "checkpoints" / name, out) if comm.rank == 0 else None)
    result = CASES[name].solve(comm, checkpoints=tamed.Checkpoints(out, resume=True))
    assert result.timing.path_steps == CASES[name].steps // 2
    assert_pinned(name, result.u)


@pytest.mark.parametrize("name", PICKLED)
def test_pickled_inputs_give_the_pinned_state(name):
    equation, noise, scheme = load(f"inputs/{name}")
    case = replace(CASES[name], equation=equation, noise=noise, scheme=scheme)
    assert repr(scheme) == repr(CASES[name].scheme)
    assert_pinned(name, case.solve().u)


@pytest.mark.parametrize("name", STUDIES)
def test_a_pickled_result_opens_whole(name, tmp_path):
    result, stored = load(f"results/{name}")
    assert not differences(result, stored, rel=1e-12, abs=0)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    tamed.save(result, tmp_path)
    assert (tmp_path / "result.json").exists()


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_repeats(name):
    stored = load(f"results/{name}")[1]
    stored["summary"].pop("estimate", None)  # of a job's cost, which `check` times
    assert not differences(STUDIES[name](), stored, rel=1e-5, abs=8 * TOLERANCE_PER_STEP)


def test_pickled_errors_keep_their_status():
    found = [(type(e), str(e), getattr(e, "exit_status", None)) for e in load("errors")]
    assert found == [
        (tamed.InputError, "a", 2),
        (tamed.NumericalError, "b", 3),
        (tamed.Interrupted, "c", 143),
        (tamed.TamedWarning, "d", None),
    ]
