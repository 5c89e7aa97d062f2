"""`count` and `interface`, against SciPy's labelling and exact shapes."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import dolfinx_tamed as tamed
from support import SELF, box, from_arrays

BOTH = {"parts": "count(u > 0)", "area": "interface(u)"}


def at_start(mesh, initial, boundary="neumann", degree=1, observables=BOTH, **scheme):
    problem = tamed.Problem(
        mesh, tamed.Equation(0), None, initial, boundary=boundary, degree=degree
    )
    path = tamed.solve(problem, tamed.TamedEuler(1e-30, **scheme), 1e-30, observables=observables)
    return [values[0] for values in path.series.values()]


@pytest.mark.mpi
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("cells", [(40,), (17, 13), (6, 5, 7)])
def test_the_count_of_a_rough_field_is_that_of_its_graph(cells, periodic, comm):
    def values(x):
        return (
            np.sin(1e3 * (np.round(x, 9) % (1 if periodic else 2)).T @ [1.3, 2.9, 5.1])
            - 0.25 * (len(cells) - 1) ** 1.7
        )

    whole = box(*cells)
    x, corners = whole.geometry.x, whole.geometry.dofmaps[0]
    node = np.unique(np.round(x, 9) % (1 if periodic else 2), axis=0, return_inverse=True)[1]
    inside = values(x.T) > 0
    a, b = (
        np.broadcast_to(k, (*corners.shape, corners.shape[1]))
        for k in (corners[:, None], corners[..., None])
    )
    joined = inside[a] & inside[b]
    graph = sp.coo_array((np.ones(joined.sum()), (node[a[joined]], node[b[joined]])), (len(x),) * 2)
    expected = len(set(connected_components(graph)[1][node[inside]]))
    boundary = {"periodic": list("xyz"[: len(cells)])} if periodic else "neumann"
    assert expected > 3
    assert at_start(box(*cells, comm=comm), values, boundary)[0] == expected


@pytest.mark.parametrize(
    "scheme", [{"stepper": "batched"}, {"stepper": "distributed"}, {"assembly": "spectral"}]
)
@pytest.mark.parametrize(
    ("cells", "initial", "boundary", "expected"),
    [
        ((50,), "sin(5*pi*x)", 0, [3, 4]),
        ((50,), "-sin(5*pi*x)", 0, [2, 4]),
        ((50,), "cos(4*pi*x)", {"periodic": ["x"]}, [2, 4]),
        ((8,), "sin(2*pi*x) * (x % 0.5 > 0)", {"periodic": ["x"]}, [1, 2]),
        ((8, 6), "0", "neumann", [0, 0]),
        ((8, 6), "x - 0.5", "neumann", [1, 1]),
        ((8, 6), "x + y - 0.7", "neumann", [1, 0.7 * 2**0.5]),
        ((4, 3, 5), "sin(pi*x) * sin(pi*y) * sin(pi*z)", 0, [1, 0]),
        ((4, 3, 5), "x + y + z - 1.5", "neumann", [1, 0.75 * 3**0.5]),
    ],
)
def test_flat_interfaces_are_exact(cells, initial, boundary, expected, scheme):
    assert at_start(box(*cells), initial, boundary, **scheme) == pytest.approx(expected)


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 3])
def test_round_drops_in_nanometres(degree, comm):
    mesh = box(60 // degree, 30 // degree, comm=comm, lower=[1e-6, 0], upper=[1.02e-6, 1e-8])
    drops = [f"3e-9 - sqrt((x - {centre})**2 + (y - 5e-9)**2)" for centre in (1.005e-6, 1.015e-6)]
    observables = {"parts": "count(u > 300)", "area": "interface(u - 300)"}
    found = at_start(mesh, f"300 + 1e9 * max({', '.join(drops)})", "neumann", degree, observables)
    assert found == pytest.approx([2, 12e-9 * np.pi], rel=3e-3, abs=0)


def test_a_circle_on_a_sphere_and_a_sphere_in_a_cube():
    sphere = tamed.create_shape("sphere", SELF, size=0.15)
    assert at_start(sphere, "z**2 - 0.36") == pytest.approx([2, 3.2 * np.pi], 1e-2)
    ball = "0.4 - sqrt((x - 0.5)**2 + (y - 0.5)**2 + (z - 0.5)**2)"
    assert at_start(box(20, 20, 20), ball) == pytest.approx([1, 0.64 * np.pi], 1e-2)


@pytest.mark.mpi
def test_ranks_without_cells():
    mesh = from_arrays([[0], [1], [2], [3]], [[0, 1], [1, 2], [2, 3]], MPI.COMM_WORLD)
    assert at_start(mesh, "cos(pi*x)") == [2, 3]


def test_each_lane_has_its_own_and_nan_is_passed_on():
    problem = tamed.Problem(box(9, 7), tamed.Equation("-u"), tamed.QWiener(30, "1"))
    scheme = tamed.TamedEuler(1e-3, stepper="distributed")
    many = tamed.ensemble(problem, tamed.TamedEuler(1e-3), 2e-3, 18, observables=BOTH).values
    for k in (5, 17):
        one = tamed.solve(problem, scheme, 2e-3, sample=k, observables=BOTH).observables
        assert one == pytest.approx({name: values[k] for name, values in many.items()}, 1e-5)
    with pytest.warns(tamed.TamedWarning, match="not always finite"):
        found = at_start(box(4), "x - 0.5", observables=["count(log(u))", "interface(log(u))"])
    assert np.isnan(found).all()
