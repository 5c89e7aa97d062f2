"""Elements of degree 2 and 3, against exact values and dense matrices."""

import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from higher import bent, dense_matrices

import dolfinx_tamed as tamed
from support import SELF, box, by_position, distorted, from_arrays, result_of

HEAT, STEADY = tamed.Equation(0), tamed.TamedEuler(1e9)
degrees = pytest.mark.parametrize("degree", [2, 3])


def distance(u, exact):
    """In L², by DOLFINx's quadrature."""
    gap = u - exact(ufl.SpatialCoordinate(u.function_space.mesh))
    return np.sqrt(fem.assemble_scalar(fem.form(gap**2 * ufl.dx(degree=9))))


@degrees
@pytest.mark.parametrize("cells", [(5,), (3, 2), (2, 2, 1)])
@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_steps_equal_the_dense_computation(degree, cells, stepper):
    equation = tamed.Equation("3*u - 2*u**3", kappa=0.6)
    boundary = {"default": "neumann", "xmax": "1 + t"}
    problem = tamed.Problem(
        distorted(*cells), equation, None, "x*x", boundary=boundary, degree=degree
    )
    (M, K), x = dense_matrices(problem.V), problem.V.tabulate_dof_coordinates()[:, 0]
    z, fixed, tau = x * x, x > 1 - 1e-9, 1e-3
    A = np.where(fixed[:, None], np.eye(len(x)), M + tau * 0.6 * K)
    for n in range(1, 4):
        r = z + tau * (3 * z - 2 * z**3) / np.sqrt(1 + tau * z**4)
        z = np.linalg.solve(A, np.where(fixed, 1 + n * tau, M @ r))
    wanted = {"l2": "l2", "h1": "h1", "mass": "integral(u)", "energy": "energy", "top": "max(u)"}
    scheme = tamed.TamedEuler(tau, "drift", stepper=stepper)
    path = tamed.solve(problem, scheme, 3 * tau, observables=wanted)
    np.testing.assert_allclose(path.u.x.array, z, atol=1e-11)
    energy = 0.3 * z @ K @ z + np.sum(M @ (z**4 / 2 - 1.5 * z**2))
    expected = [np.sqrt(z @ M @ z), np.sqrt(z @ K @ z), np.sum(M @ z), energy, z.max()]
    assert list(path.observables.values()) == pytest.approx(expected, rel=1e-10)


@degrees
@pytest.mark.parametrize(("cells", "curved"), [((4, 4), False), ((4, 4), True), ((2, 2, 2), False)])
def test_the_error_is_of_order_degree_plus_one(degree, cells, curved):
    domain = bent(*cells, order=degree) if curved else distorted(*cells)
    exact = "sin(x + 2*y)"
    equation = tamed.Equation(0, source=f"5*{exact}")
    coarse = tamed.Problem(domain, equation, boundary=exact, degree=degree)
    errors = [
        distance(tamed.solve(problem, STEADY, 2e9).u, lambda x: ufl.sin(x[0] + 2 * x[1]))
        for problem in (coarse, coarse.refined())
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


@degrees
@pytest.mark.parametrize("dim", [2, 3])
def test_a_periodic_wave_decays_at_its_rate(degree, dim):
    wave, boundary = "sin(2*pi*(x + y) + 1)", {"default": "neumann", "periodic": ["x", "y"]}
    cells = {2: 12, 3: 6}[degree]
    domain = box(*(cells, cells, 1)[:dim])
    problem = tamed.Problem(domain, HEAT, None, wave, boundary=boundary, degree=degree)
    assert problem.nodes.total == (cells * degree) ** 2 * (degree + 1) ** (dim - 2)
    u = tamed.solve(problem, tamed.TamedEuler(0.01), 0.01).u
    x = problem.V.tabulate_dof_coordinates().T
    exact = np.sin(2 * np.pi * (x[0] + x[1]) + 1) / (1 + 0.08 * np.pi**2)
    np.testing.assert_allclose(u.x.array, exact, atol=0.01)


def test_periodic_faces_with_other_diagonals_are_refused():
    corners = [[k & 1, k >> 1 & 1, k >> 2] for k in range(8)]
    five = [[0, 3, 5, 6], [0, 1, 3, 5], [0, 2, 3, 6], [0, 4, 5, 6], [3, 5, 6, 7]]
    with pytest.raises(tamed.InputError, match="different triangles"):
        tamed.Problem(from_arrays(corners, five), HEAT, boundary={"periodic": "x"}, degree=2)


@degrees
@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_a_very_long_step_keeps_the_mass(degree, stepper):
    problem = tamed.Problem(
        distorted(2, 2, 2), HEAT, None, "x*y", boundary="neumann", degree=degree
    )
    u = tamed.solve(problem, tamed.TamedEuler(1e14, stepper=stepper), 1e14).u
    np.testing.assert_allclose(u.x.array, 0.25, atol=1e-11)


@degrees
def test_eigenvalues_are_of_order_twice_the_degree(degree):
    problems = [tamed.Problem(box(n, n), HEAT, degree=degree) for n in (4, 8)]
    errors = [p.matrices.eigenpairs(1)[0][0] - 2 * np.pi**2 for p in problems]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.2)


@pytest.mark.mpi
@pytest.mark.parametrize(("cells", "order", "degree"), [((3, 3), 1, 3), ((2, 1, 2), 2, 2)])
def test_points_parts_and_pickles(cells, order, degree):
    """On a curved cell, the space holds the linear functions."""
    domain, power = bent(*cells, order=order, comm=MPI.COMM_WORLD), degree // order
    field, top = f"x**{power} + 2*y", 1.21 if order > 1 else 0.77
    point = [0.31, 0.6, top][-len(cells) :]
    point[0] = 0.31
    equation = tamed.Equation(0, source=f"-{power * (power - 1)}*x")
    problem = tamed.Problem(domain, equation, boundary=field, degree=degree)
    path = tamed.solve(problem, STEADY, 2e9, observables={"p": f"at{tuple(point)}"})
    assert path.observables["p"] == pytest.approx(0.31**power + 2 * point[1], abs=1e-7)
    copy = pickle.loads(pickle.dumps(path)).u
    np.testing.assert_array_equal(by_position(copy), by_position(path.u))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cells", "order", "degree", "idle"),
    [((3, 3), 1, 3, True), ((3, 3), 3, 3, False), ((2, 1, 2), 2, 2, False), ((3, 3), 2, 1, True)],
)
def test_refinement_keeps_functions_and_no_partition_moves_a_node(cells, order, degree, idle):
    def levels(**options):
        domain = bent(*cells, order=order, **options)
        coarse = tamed.Problem(
            domain, HEAT, boundary={"periodic": "x"} if order == 1 else 0, degree=degree
        )
        return coarse, coarse.refined().refined()

    def square(problem, z):
        return problem.comm.allreduce(
            z @ (problem.matrices.consistent_mass @ problem.matrices.extend(z))
        )

    coarse, fine = levels(comm=MPI.COMM_WORLD, shuffle=True, idle=idle)
    z = np.cos(coarse.nodes.labels)
    assert square(fine, fine.prolong(coarse, z)) == pytest.approx(square(coarse, z), rel=1e-11)
    for split, whole in zip((coarse, fine), levels(), strict=True):
        expected = whole.nodes.blocks.collect(whole.nodes.x)[:, split.nodes.labels]
        np.testing.assert_array_equal(split.nodes.x, expected)


@pytest.mark.mpi
def test_a_function_is_read_in_the_curved_cell_that_holds_the_point():
    def start(comm):
        domain = bent(3, 3, order=2, comm=comm)
        steps = fem.Function(fem.functionspace(domain, ("DG", 0)))
        steps.x.array[:] = np.sin(domain.topology.original_cell_index)
        problem = tamed.Problem(domain, HEAT, None, steps, boundary="neumann", degree=2).refined()
        return problem.nodes.to_function(problem.first.nodal_values(steps, "steps")), steps

    u, steps = start(SELF)
    np.testing.assert_allclose(by_position(start(MPI.COMM_WORLD)[0]), by_position(u), atol=1e-12)
    # Three nodes of the refined mesh lie strictly inside each cell.
    assert all(np.sum(abs(u.x.array - value) < 1e-12) >= 3 for value in steps.x.array)


def test_groups_follow_the_refinement_of_curved_cells():
    domain = bent(3, 3, order=2)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 0.99)
    tags, boundary = mesh.meshtags(domain, 1, top, 7), {"default": "neumann", 7: 1}
    fine = tamed.Problem(domain, HEAT, boundary=boundary, facet_tags=tags, degree=2).refined()
    x, y, _ = fine.nodes.x[:, fine.nodes.free :]
    np.testing.assert_allclose(np.sort(x), np.linspace(0, 1, 13), atol=1e-12)
    np.testing.assert_allclose(y, 1 + x * (1 - x), atol=1e-12)


def test_a_case_resumes_at_its_degree_and_at_no_other(case, cli):
    whole, parts, longer = case.parent / "whole", case.parent / "parts", "run.t_end=0.0625"
    cubic = ["mesh.degree=3", "mesh.cells=4", "output.format=none"]
    assert cli("run", case, "-o", whole, settings=[*cubic, longer])[0] == 0
    assert cli("run", case, "-o", parts, settings=cubic)[0] == 0
    status, message = cli("run", case, "-o", parts, "--resume", settings=cubic[1:])
    assert status == 2 and "mesh.degree was 3 and is now 1" in message
    assert cli("run", case, "-o", parts, "--resume", settings=[*cubic, longer])[0] == 0
    assert result_of(parts)["observables"] == pytest.approx(result_of(whole)["observables"], 1e-11)
    assert result_of(parts)["mesh"]["nodes"] == 13**2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["mesh.degree=4"], "mesh.degree = 4"),
        (["mesh.degree=0"], "mesh.degree = 0"),
        (["mesh.degree=1.5"], "mesh.degree = 1.5"),
        (["mesh.degree=2", "scheme.assembly=lumped"], "needs mesh.degree = 1"),
    ],
)
def test_what_is_refused(settings, message, case, cli):
    status, said = cli("check", case, settings=settings)
    assert status == 2 and message in said
