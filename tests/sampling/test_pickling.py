"""Results and exceptions can be pickled."""

import copy
import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed.sampling import field_pickling as packing
from support import box, by_position, distorted, from_arrays

SCHEME = tamed.TamedEuler(0.1)


def again(value):
    return pickle.loads(pickle.dumps(value))


def problem_on(domain):
    return tamed.Problem(domain, tamed.Equation("-u"), tamed.QWiener(1, "1"), "x")


@pytest.mark.parametrize(
    "study",
    [
        lambda p: tamed.solve(p, SCHEME, 1),
        lambda p: tamed.ensemble(p, SCHEME, 1, 4),
        lambda p: tamed.ergodic(p, SCHEME, 50, observables="at(0.5)"),
        lambda p: tamed.convergence(p, SCHEME, 0.2, levels=2, samples=4),
        lambda p: tamed.mlmc(p, SCHEME, 0.2, 0.1),
        lambda p: tamed.check(p, SCHEME),
    ],
)
def test_every_result_comes_back_whole(study, tmp_path):
    result = study(problem_on(box(4)))
    for clone in (again(result), again(again(result)), copy.deepcopy(result)):
        np.testing.assert_equal(
            [clone.summary(), clone.tables()], [result.summary(), result.tables()]
        )
        assert (str(clone), clone.timing) == (str(result), result.timing)
    tamed.save(clone, tmp_path)


def test_a_field_comes_back_as_a_function():
    result = tamed.ensemble(problem_on(distorted(4, 3)), SCHEME, 1, 4)
    clone = again(result)
    np.testing.assert_array_equal(clone.mean_field.x.array, result.mean_field.x.array)
    forms = [fem.form(r.mean_field * r.variance_field * ufl.dx) for r in (result, clone)]
    assert fem.assemble_scalar(forms[1]) == pytest.approx(fem.assemble_scalar(forms[0]))
    u = clone.mean_field
    tamed.solve(tamed.Problem(u.function_space.mesh, tamed.Equation(0), None, u), SCHEME, 0.1)
    assert copy.copy(result).mean_field is result.mean_field


@pytest.mark.mpi
@pytest.mark.parametrize("idle", [False, True])
def test_one_rank_may_pickle_a_split_field(idle, comm):
    line = [[0], [0.5], [1]], [[0, 1], [1, 2]]
    domain = from_arrays(*line, comm) if idle else box(5, 4, comm=comm)
    result = tamed.solve(problem_on(domain), SCHEME, 0.2)
    expected = by_position(result.u)
    if comm.rank == 0:
        np.testing.assert_array_equal(by_position(again(result).u), expected)


@pytest.mark.mpi
def test_a_large_split_field_is_left_out_by_name(comm, monkeypatch):
    monkeypatch.setattr(packing, "MAX_GATHERED_CELLS", 3)
    result = tamed.solve(problem_on(box(8, comm=comm)), SCHEME, 0.2)
    assert again(result).observables == result.observables
    if comm.size > 1:
        with pytest.raises(tamed.InputError, match="u was left out"):
            again(result).u  # noqa: B018


@pytest.mark.parametrize(
    "error", [tamed.InputError("a"), tamed.NumericalError("b"), tamed.Interrupted("c", 15)]
)
def test_exceptions_keep_their_status(error):
    clone = again(error)
    assert (type(clone), str(clone), clone.exit_status) == (
        type(error),
        str(error),
        error.exit_status,
    )
