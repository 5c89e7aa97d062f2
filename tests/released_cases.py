"""Small problems that span the features of release 0.1.0, by its public names alone.

tests/data/released holds what that release made of them. So never change a case: add one.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_tamed as tamed
from dolfinx_tamed import (
    BackwardEuler,
    Equation,
    Field,
    QWiener,
    System,
    TamedEuler,
    TamedMilstein,
    TamedStrang,
)

DATA = Path(__file__).parent / "data/released"
DT, SEED = 0.01, 7


@dataclass(frozen=True)
class Case:
    """`mesh` is the cells of a box, or a stored file, so that no release of gmsh changes it."""

    mesh: tuple[int, ...] | str
    equation: Any
    noise: QWiener | None
    scheme: Any
    initial: Any = None
    boundary: Any = 0
    degree: int = 1
    reading: dict[str, Any] = field(default_factory=dict)
    steps: int = 8

    def problem(self, comm=MPI.COMM_SELF):
        if isinstance(self.mesh, str):
            mesh = tamed.read_mesh(DATA / self.mesh, comm, **self.reading)
        else:
            shape = ["interval", "rectangle", "box"][len(self.mesh) - 1]
            sides = [1.0, 0.8, 1.2][: len(self.mesh)]
            mesh = tamed.create_shape(shape, comm, cells=list(self.mesh), upper=sides)
        equation = self.equation(mesh) if callable(self.equation) else self.equation
        given = {"boundary": self.boundary, "degree": self.degree}
        if not isinstance(equation, System):
            phase = " + ".join(["2*x", "y", "-z"][: mesh.geometry.dim])
            given["initial"] = self.initial or f"0.6 * cos({phase}) + 0.1"
        return tamed.Problem(mesh, equation, self.noise, **given)

    def solve(self, comm=MPI.COMM_SELF, steps=None, **options):
        t_end = (steps or self.steps) * self.scheme.dt
        return tamed.solve(self.problem(comm), self.scheme, t_end, seed=SEED, **options)


def nodes_and_values(u):
    """The whole of a state, in no fixed order, with a column for each field."""
    fields = list(u.values()) if isinstance(u, dict) else [u]
    space = fields[0].function_space
    rows = np.column_stack([space.tabulate_dof_coordinates(), *(f.x.array for f in fields)])
    rows = np.vstack(space.mesh.comm.allgather(rows[: space.dofmap.index_map.size_local]))
    return rows[:, :3], rows[:, 3:]


def dolfinx_data(mesh):
    x, heat = ufl.SpatialCoordinate(mesh), fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    heat.interpolate(lambda x: 3 * x[0] * x[1])
    kappa = ufl.as_matrix([[1 + x[0], 0.2], [0.2, 0.5]])
    return Equation("u - u**3", fem.Constant(mesh, 0.7), kappa=kappa, source=heat)


CUBIC = Equation("(u - u**3) / eps**2", "1 + u/2", {"eps": 0.7})
ADDITIVE = Equation("u - u**3", 0.5, kappa=0.3)
QUINTIC = Equation("u - u**5", "1 + u/2")  # q > 2 raises the rule's degree by 2
MODES = QWiener(4, "8 / (10 + lam)")
SINES = QWiener(3, "10 / lam", "sine")
WHITE = QWiener(basis="white")
MOVING = {"xmin": "0.5 * sin(20*t + y)", "xmax": 0.2, "default": "neumann"}
ROBIN = {
    "xmin": {"flux": "2 * cos(30*t) + y"},
    "xmax": {"flux": "0.5 + 4*t", "transfer": "2 + y"},
    "default": "neumann",
}
V = {"f": "v - v**3/3 - w", "initial": "cos(3*x)"}
W = {"f": "0.8 * (v + 0.7 - 0.8*w)", "initial": "0.3 * x"}
BATCHED, DISTRIBUTED = {"stepper": "batched"}, {"stepper": "distributed"}
QUADRATURE, LUMPED = {"assembly": "quadrature"}, {"assembly": "lumped"}

CASES = {
    # Schemes and tamings
    "1d_drift_batched": Case((16,), CUBIC, SINES, TamedEuler(DT, **BATCHED)),
    "2d_both_scaled_distributed": Case(
        (6, 5), Equation("u - u**3", "0.3 + u**2/2"), SINES,
        TamedEuler(DT, "both", 3.0, **DISTRIBUTED),
    ),
    "2d_untamed_lumped_white": Case(
        (6, 5), ADDITIVE, WHITE, TamedEuler(DT, "none", **LUMPED), initial="0.3 * randn()"
    ),
    "1d_slope_kelvin": Case(
        (16,), Equation("1 - exp((u - 300) / 2)", "u / 300", source="5 * sin(9*t + x)"), MODES,
        TamedEuler(DT), initial="300 + 2*rand()", boundary={"xmin": 301, "xmax": "neumann"},
    ),
    "2d_milstein_stratonovich": Case(
        (6, 5), Equation("u - u**3", "sin(u) + 1", calculus="stratonovich"), MODES,
        TamedMilstein(DT, taming_scale="auto"),
    ),
    "2d_strang_moving_dirichlet_source": Case(
        (6, 5), Equation("u - u**3", "1 + u/2", source="3 * x * cos(20*t)"), MODES,
        TamedStrang(DT), boundary=MOVING,
    ),
    "2d_backward_euler_moving_dirichlet": Case(
        (6, 5), CUBIC, MODES, BackwardEuler(DT), boundary=MOVING
    ),
    "1d_backward_euler_quadrature_degree2": Case(
        (8,), CUBIC, SINES, BackwardEuler(DT, **QUADRATURE), degree=2
    ),
    "3d_backward_euler_lumped_robin": Case(
        (4, 3, 3), ADDITIVE, WHITE, BackwardEuler(DT, **LUMPED), boundary=ROBIN
    ),
    # Euler's own error makes up for the lag of the paper's taming, so the default keeps that
    "1d_auto_from_2": Case((16,), ADDITIVE, MODES, TamedEuler(DT), 2, "neumann", steps=20),
    "2d_auto_long_step": Case(
        (6, 5), Equation("-u**3", 0, kappa=0.01), None, TamedEuler(5 * DT), "2 * cos(3*x)",
        "neumann", steps=20,
    ),
    "1d_auto_milstein_from_2.5": Case(
        (16,), Equation("u - u**3", "0.1*u"), MODES, TamedMilstein(DT), 2.5, "neumann", steps=20
    ),
    # Degrees and assemblies
    "3d_nodal_white": Case((4, 3, 4), ADDITIVE, WHITE, TamedEuler(DT, **DISTRIBUTED)),
    "2d_degree2_curved_laplace": Case(
        "disk.msh", CUBIC, QWiener(5, "10 / lam", "laplace"), TamedEuler(DT), degree=2,
        reading={"degree": 2},
    ),
    "2d_degree3_strang_white": Case((3, 2), ADDITIVE, WHITE, TamedStrang(DT), degree=3),
    "3d_degree3_neumann": Case(
        (2, 2, 2), CUBIC, MODES, TamedEuler(DT), boundary="neumann", degree=3
    ),
    "2d_quadrature_batched": Case(
        (6, 5), CUBIC, SINES, TamedEuler(DT, **QUADRATURE, **BATCHED), boundary=MOVING
    ),
    "2d_quadrature_curved_milstein": Case(
        "disk.msh", CUBIC, SINES, TamedMilstein(DT, **QUADRATURE), degree=2, reading={"degree": 2}
    ),
    "3d_quadrature_rule4": Case(
        (4, 3, 3), CUBIC, SINES, TamedEuler(DT, **QUADRATURE), boundary=MOVING
    ),
    "3d_quadrature_rule8_unstructured": Case(
        "body.msh", QUINTIC, SINES, TamedEuler(DT, **QUADRATURE), "cos(5*x + 4*y - 3*z)",
        "neumann", degree=2, steps=4,
    ),
    "3d_quadrature_rule8_degree3_strang": Case(
        (2, 2, 2), CUBIC, SINES, TamedStrang(DT, **QUADRATURE), "cos(5*x + 4*y - 3*z)", degree=3,
        steps=4,
    ),
    "3d_quadrature_rule8_batched": Case(
        (2, 2, 2), QUINTIC, SINES, TamedEuler(DT, **QUADRATURE, **BATCHED), "cos(5*x + 4*y - 3*z)",
        "neumann", degree=2, steps=4,
    ),
    # Boundaries and materials
    "2d_flux_robin_strang": Case((6, 5), CUBIC, MODES, TamedStrang(DT), boundary=ROBIN),
    "2d_flux_robin_degree2_distributed": Case(
        (4, 3), CUBIC, MODES, TamedEuler(DT, **DISTRIBUTED), boundary=ROBIN | {"ymin": "t"},
        degree=2,
    ),
    "3d_material_regions_robin": Case(
        "body.msh", Equation("u - u**3", kappa='5*region("core") + 0.2*region("shell")'), SINES,
        TamedEuler(DT), boundary={"base": 0.3, "default": {"flux": "10*t", "transfer": 2}},
    ),
    "2d_material_tensor_lumped_robin": Case(
        (6, 5), Equation("cos(20*t)*u - u**3", "1 + x*t", kappa=[["1 + y", 0.3], [0.3, "0.5 + x"]]),
        MODES, TamedEuler(DT, **LUMPED), boundary=ROBIN,
    ),
    "1d_neumann_stiff": Case(
        (16,), Equation("u - u**3", kappa=1e6), MODES, TamedEuler(DT, **DISTRIBUTED),
        boundary="neumann",
    ),
    "2d_periodic_matern": Case(
        (6, 5), CUBIC, QWiener(basis="matern", length=[0.6, 0.4], smoothness=1.5), TamedEuler(DT),
        "0.5 * sin(2*pi*x) + y/2", {"periodic": ["x"], "ymin": 0, "ymax": "neumann"},
    ),
    "3d_periodic_degree2": Case(
        (3, 3, 3), CUBIC, MODES, TamedEuler(DT), "rand() - 0.5", {"periodic": ["x", "y", "z"]},
        degree=2,
    ),
    # Surfaces, and the other noises
    "surface_laplace": Case(
        "sphere.msh", CUBIC, QWiener(6, "1 / (1 + lam)"), TamedEuler(DT), boundary="neumann",
        reading={"surface": True},
    ),
    "surface_quadrature_matern": Case(
        "sphere.msh", CUBIC, QWiener(basis="matern", length=1.5),
        TamedEuler(DT, "drift", **QUADRATURE), boundary="neumann", degree=2,
        reading={"surface": True, "degree": 2},
    ),
    "surface_matern_auto": Case(
        "sphere.msh", CUBIC, QWiener(basis="matern", length=1.5), TamedEuler(DT),
        boundary="neumann", reading={"surface": True},
    ),
    "2d_kernel": Case(
        (6, 5), CUBIC, QWiener(6, basis="kernel", covariance="exp(-r**2 / 0.5)"), TamedEuler(DT)
    ),
    "1d_callables_own_basis": Case(
        (16,),
        Equation(lambda u: u - u**3, lambda u, x: 1 + x[0] * u, source=lambda x, t: t + x[0]),
        QWiener(spectrum=[1, 0.5], basis=["x * (1 - x)", lambda x: np.cos(2 * x[0])]),
        TamedEuler(DT), lambda x: np.sin(3 * x[0]), {"xmin": lambda t: 2 * t, "xmax": 0},
    ),
    "2d_dolfinx_data": Case((6, 5), dolfinx_data, MODES, TamedEuler(DT)),
    # Bounds, means and systems
    "2d_bounds_drawn": Case(
        (6, 5), Equation("u * (1 - u)", "sqrt(u * (1 - u))", kappa=0.1, bounds=(0, 1)), MODES,
        TamedEuler(DT), "x**3", "neumann",
    ),
    "1d_bounds_reflected_strang": Case(
        (16,), Equation("-u**2", 0.5, kappa=0.1, bounds=(0, np.inf)), WHITE,
        TamedStrang(DT, **DISTRIBUTED), "x**2", {"xmin": 0.1, "xmax": "neumann"},
    ),
    "2d_means": Case(
        (6, 5), Equation("u - u**3 - 2*mean(u)", "1 + integral(u**2) / 4"), MODES, TamedEuler(DT),
        boundary="neumann",
    ),
    "2d_system_separate_noises": Case(
        (6, 5),
        System({
            "v": Field(**V, g="0.5 + w/4", boundary=MOVING),
            "w": Field(**W, g=0.2, kappa="0.2 + x", boundary=ROBIN, noise=WHITE),
        }),
        MODES, TamedEuler(DT),
    ),
    "1d_system_shared_noise_milstein": Case(
        (16,),
        System({
            "v": Field(**V, g="1 + v/2 + w/3"),
            "w": Field(**W, g="sin(v)", kappa=0.1, noise="v"),
        }),
        SINES, TamedMilstein(DT, **DISTRIBUTED),
    ),
    "3d_system_kappa0_strang": Case(
        (4, 3, 3),
        System({"v": Field(**V), "w": Field(**W, g=0.3, kappa=0, boundary="neumann")}),
        MODES, TamedStrang(DT), boundary={"zmin": 0.5, "default": "neumann"},
    ),
    "1d_system_bounds_mean": Case(
        (16,),
        System({
            "v": Field("v * (1 - v - mean(w))", "sqrt(v)", bounds=(0, np.inf), initial="x**2"),
            "w": Field(**W, g=0.2, kappa=0.1),
        }),
        MODES, TamedEuler(DT), boundary="neumann",
    ),
    "2d_system_quadrature_degree2": Case(
        (4, 3), System({"v": Field(**V), "w": Field(**W, g=0, kappa=0.1)}), MODES,
        TamedEuler(DT, **QUADRATURE), boundary="neumann", degree=2,
    ),
    # Transforms, and the iterative solvers
    "2d_spectral_moving_dirichlet": Case(
        (8, 6), CUBIC, MODES, TamedEuler(DT, assembly="spectral"), boundary=MOVING
    ),
    "3d_spectral_periodic_strang_white": Case(
        (4, 5, 4), ADDITIVE, WHITE, TamedStrang(DT, assembly="spectral"), "rand() - 0.5",
        {"periodic": ["x", "z"], "default": "neumann"},
    ),
    "2d_petsc_options": Case(
        (6, 5), CUBIC, MODES, TamedEuler(DT, petsc_options={"pc_type": "jacobi", "ksp_rtol": 1e-10})
    ),
    "3d_stiff_multigrid": Case(
        (13, 12, 12), Equation("u - u**3", kappa=1e3), MODES, TamedEuler(DT), boundary=MOVING,
        steps=4,
    ),
    "3d_large_box": Case((28, 27, 26), CUBIC, SINES, TamedEuler(DT / 10), steps=4),
    "3d_large_unstructured": Case(
        "body.msh", CUBIC, SINES, TamedEuler(DT / 10, **DISTRIBUTED),
        boundary={"base": "10*t", "default": "neumann"}, reading={"refine": 2}, steps=4,
    ),
}  # fmt: skip

# These have a checkpoint from half way.
RESUMED = [
    "3d_nodal_white",
    "2d_degree2_curved_laplace",
    "3d_quadrature_rule4",
    "2d_flux_robin_strang",
    "3d_material_regions_robin",
    "2d_bounds_drawn",
    "2d_means",
    "2d_system_separate_noises",
    "2d_spectral_moving_dirichlet",
]

# The equation, noise and scheme of each of these are pickled, after their use.
PICKLED = [
    "2d_both_scaled_distributed",
    "2d_milstein_stratonovich",
    "2d_backward_euler_moving_dirichlet",
    "2d_material_tensor_lumped_robin",
    "3d_material_regions_robin",
    "2d_periodic_matern",
    "2d_kernel",
    "2d_bounds_drawn",
    "2d_means",
    "2d_system_separate_noises",
    "1d_system_shared_noise_milstein",
    "3d_system_kappa0_strang",
    "2d_petsc_options",
]


def study(function, name, *arguments, **options):
    case = CASES[name]
    return lambda: function(case.problem(), case.scheme, *arguments, **options)


LINE, PAIR = "1d_drift_batched", "2d_system_separate_noises"
SQUARE = {"observables": {"square": "l2**2", "middle": "at(0.5)"}}
DERIVED = {"derived": {"spread": "square - middle**2"}, "bias": True, "correlation": True}
RISE = {"coordinate": "at(0.5)", "target": 0.9}

# Their results are pickled.
STUDIES = {
    "solve_regions": study(tamed.solve, "3d_material_regions_robin", 0.04),
    "solve_curved_stop": study(tamed.solve, "2d_degree2_curved_laplace", 0.1, stop="t > 0.035"),
    "solve_system": study(tamed.solve, PAIR, 0.04, correlation=True),
    "solve_bounds": study(tamed.solve, "2d_bounds_drawn", 0.04),
    "ensemble": study(tamed.ensemble, LINE, 0.04, 20, **SQUARE, **DERIVED),
    "ensemble_system": study(tamed.ensemble, PAIR, 0.04, 18, observables={"vw": "mean(v*w)"}),
    "ergodic": study(tamed.ergodic, LINE, 4, 4, every=0.04, **SQUARE, **DERIVED),
    "convergence_dt": study(tamed.convergence, LINE, 0.04, levels=3, samples=8),
    "convergence_h": study(
        tamed.convergence, "2d_quadrature_batched", 0.02, "h", levels=2, reference=1, samples=3
    ),
    "convergence_weak": study(
        tamed.convergence, LINE, 0.04, levels=3, samples=16, error="weak", **SQUARE
    ),
    "convergence_system": study(tamed.convergence, PAIR, 0.02, levels=2, samples=4),
    "mlmc": study(tamed.mlmc, LINE, 0.04, 0.02, **SQUARE),
    "passage_direct": study(tamed.passage, LINE, 20, samples=32, **RISE),
    "passage_splitting": study(
        tamed.passage, LINE, method="splitting", replicas=16, rtol=0.5, **RISE
    ),
    "check": study(tamed.check, LINE, t_end=1, studies={"ensemble": {"samples": 20}}),
    "check_system": study(tamed.check, PAIR),
}


def contents(result):
    """A result's numbers, with no object of the package."""
    fields = {}
    for name, u in result.fields().items():
        x, values = nodes_and_values(u)
        fields[name] = values[np.lexsort(np.round(x.T + 0.123456789, 8))].tolist()
    plain = {"summary": result.summary(), "tables": result.tables(), "fields": fields}
    return json.loads(json.dumps(plain, default=lambda items: np.asarray(items).tolist()))
