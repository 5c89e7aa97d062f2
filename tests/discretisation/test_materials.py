"""κ by position, by region and as a tensor, against exact values."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tamed as tamed
from support import box, by_position

Equation, STEADY = tamed.Equation, tamed.TamedEuler(1e9)
ENDS = {"default": "neumann", "xmin": 0, "xmax": 1}


def cellwise(domain, values, shape=()):
    function = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
    function.interpolate(values)
    return function


def halves(domain, at=0.5):
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    domain.topology.create_connectivity(2, 2)
    right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > at
    return mesh.meshtags(domain, 2, cells, np.where(right, 7, 3).astype(np.int32))


def middle(problem, scheme=STEADY):
    return tamed.solve(problem, scheme, 2e9, observables={"u": "at(0.5, 0.3)"}).observables["u"]


LAYERS = {
    "text": lambda _: "1 + 9*(x > 0.5)",
    "regions": lambda _: "region(3) + 10*region('7')",
    "rows": lambda _: [["1 + 9*region(7)", 0], [0, "2 + y"]],
    "callable": lambda _: lambda x: np.where(x[0] > 0.5, 10, 1),
    "DG0": lambda domain: cellwise(domain, lambda x: 1 + 9.0 * (x[0] > 0.5)),
    "DG0 tensor": lambda domain: cellwise(
        domain, lambda x: np.outer([1, 0, 0, 3], 1 + 9.0 * (x[0] > 0.5)), (2, 2)
    ),
    "UFL": lambda domain: ufl.conditional(ufl.SpatialCoordinate(domain)[0] > 0.5, 10, 1),
}


@pytest.mark.parametrize("way", LAYERS)
def test_two_layers_also_on_a_refined_mesh(way):
    domain = box(4, 2)
    equation = Equation(0, kappa=LAYERS[way](domain))
    problem = tamed.Problem(domain, equation, boundary=ENDS, cell_tags=halves(domain))
    assert middle(problem) == pytest.approx(10 / 11, rel=1e-9)
    assert middle(problem.refined()) == pytest.approx(10 / 11, rel=1e-9)


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 3)])
def test_a_rotated_tensor_damps_a_wave_at_its_rate(degree, order):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    kappa, k = turn @ np.diag([1, 0.1]) @ turn.T, 2 * np.pi * np.array([1, -1])
    wave, errors = "sin(2*pi*(x - y))", []
    for cells in (12, 24):
        domain = box(cells, cells)
        given = fem.Constant(domain, kappa) if degree == 2 else kappa
        options = {"boundary": {"periodic": ["x", "y"]}, "degree": degree}
        problem = tamed.Problem(domain, Equation(0, kappa=given), None, wave, **options)
        seen = {"size": f"2*mean(u*{wave})"}
        size = tamed.solve(problem, tamed.TamedStrang(1e-3), 0.02, observables=seen)
        errors.append(abs(size.observables["size"] - np.exp(-0.02 * k @ kappa @ k)))
    assert errors[1] < min(errors[0] / 2 ** (order - 0.3), 0.02)


def test_a_smooth_kappa_keeps_order_two():
    problem, errors = tamed.Problem(box(8), Equation(0, kappa="1 + 3*x"), boundary=ENDS), []
    for _ in range(3):
        u = tamed.solve(problem, STEADY, 2e9, observables={"u": "at(0.5)"}).observables["u"]
        errors.append(abs(u - np.log(2.5) / np.log(4)))
        problem = problem.refined()
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_an_insulating_region_stays_as_it_is_and_the_rest_keeps_its_mean(stepper):
    problem = tamed.Problem(box(10), Equation(0, kappa="x > 0.3"), None, "x", boundary="neumann")
    u = tamed.solve(problem, tamed.TamedEuler(1e8, assembly="lumped", stepper=stepper), 2e8).u
    mean = (0.1 * np.arange(3, 11) / 10 @ np.r_[[1] * 7, 0.5]) / 0.75
    np.testing.assert_allclose(by_position(u), [0, 0.1, 0.2, *[mean] * 8], atol=1e-12)


def test_a_stepper_follows_a_function_and_a_parameter():
    domain = box(4, 2)
    kappa = LAYERS["DG0"](domain)
    problem = tamed.Problem(domain, Equation(0, kappa=kappa), boundary=ENDS)
    with tamed.Stepper(problem, STEADY) as stepper:
        stepper.step()
        kappa.x.array[:] = 11 - kappa.x.array
        stepper.step()
        assert by_position(stepper.u)[2] == pytest.approx(1 / 11)
    problem.equation = Equation(0, parameters={"a": 0}, kappa="1 + a*(x > 0.5)")
    assert middle(problem) == pytest.approx(1 / 2)
    problem.equation.parameters["a"] = 3
    assert middle(problem) == pytest.approx(4 / 5)


def test_a_constant_stays_a_number():
    for given in (2, "2*exp(0)", fem.Constant(box(2), 2.0)):
        assert isinstance(kappa := Equation(0, kappa=given).kappa, float)
        assert kappa == 2


def test_a_regions_name_stays_as_it_is_written():
    domain, name = box(4, 2), "Cu² − u^t (µm), 'b'"
    problem = tamed.Problem(domain, Equation(0), boundary=ENDS, cell_tags=halves(domain))
    problem.geometry.regions = {name: problem.geometry.regions["7"]}
    problem.equation = Equation(0, kappa=f'1 + 9*region("{name}")')
    assert middle(problem) == pytest.approx(10 / 11)


def test_a_checkpoint_notices_that_a_region_has_moved(tmp_path):
    def run(at, resume):
        domain, equation = box(4, 2), Equation(0, kappa="1 + region(7)")
        problem = tamed.Problem(domain, equation, cell_tags=halves(domain, at))
        tamed.solve(problem, STEADY, 1e9, checkpoints=tamed.Checkpoints(tmp_path, resume=resume))

    run(0.5, False)
    run(0.5, True)
    with pytest.raises(tamed.InputError, match="kappa's cells"):
        run(0.75, True)


@pytest.mark.parametrize(
    ("kappa", "message"),
    [
        ("x - 0.25", r"it is -0.\d+ at \(0.\d+, 0.\d+\).*nowhere negative"),
        ("sqrt(x - 0.5)", r"kappa: it is not finite at \(0\."),
        ([[1, 2], [2, 1]], "has the eigenvalue -1 at"),
        ([[1, 0.5], [0, 1]], r"\[0\]\[1\] is 0.5 at .* symmetric"),
        ([1, 2], "square matrix as rows"),
        (np.eye(3), "Give a 2 × 2 matrix"),
        ([[1, 0], [0, "z"]], r"kappa\[1\]\[1\] uses z"),
        ("1 + u**2", "a kappa that depends on u or t"),
        ([["t", 0], [0, 1]], "a kappa that depends on u or t"),
        (lambda u: 1 + u, "a kappa that depends on u or t"),
        ("region('core')", 'no region "core". It has none'),
        ("region(core)", "a name in quotes"),
        ("1 + 'x'", "only region"),
    ],
)
def test_a_bad_kappa_is_refused(kappa, message):
    with pytest.raises(tamed.InputError, match=message):
        middle(tamed.Problem(box(4, 2), Equation(0, kappa=kappa)))


def test_what_cannot_be_combined_is_refused():
    problem = tamed.Problem(box(4, 2), Equation(0, kappa="1 + x"))
    with pytest.raises(tamed.InputError, match=r'"spectral" cannot run an equation\.kappa'):
        middle(problem, replace(STEADY, assembly="spectral"))
    for kappa in ("1 + w", lambda w: 1 + w):
        with pytest.raises(tamed.InputError, match=r"fields\.v\.kappa.*depends on u or t"):
            tamed.System({"v": tamed.Field(0, kappa=kappa), "w": tamed.Field(0)})
    with pytest.raises(tamed.InputError, match=r"region\(\) outside kappa"):
        Equation("region(3)")
    problem.equation = Equation(0, kappa="1 + 1e13*(x > 0.5)")
    with pytest.warns(tamed.TamedWarning, match="Rounding may shift"):
        middle(problem)
