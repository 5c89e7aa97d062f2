"""Imports point one way, released names stay, and a scheme needs only a file of its own."""

import ast
import graphlib
import importlib.util
import re
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import sympy

import dolfinx_tamed as tamed
from dolfinx_tamed.expressions.symbols import u
from dolfinx_tamed.model.schemes import METHODS, Scheme
from dolfinx_tamed.model.schemes.stages import AtNodes, Solve
from support import ROOT, Dense, box, run

PACKAGE = ROOT / "dolfinx_tamed"
LAYERS = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text())
LAYERS.insert(0, "stepping")  # which only keeps a module path of the first release
LAYERS += [
    "exchange",
    "child",
    "parallel",
    "environment",
    "tables",
    "unsupported",
    "errors",
    "arrays",
]
RELEASED = """solve.solve solve.PathResult ensemble.ensemble ensemble.EnsembleResult ergodic.ergodic
ergodic.ErgodicResult convergence.convergence orders.ConvergenceResult mlmc.mlmc mlmc.MlmcResult
check.check check.CheckResult results.Result estimates.Estimate estimates.Bias"""


def import_graph(package):
    """What each module imports, in functions and for type checking too."""
    paths = {
        path.relative_to(package.parent).with_suffix(""): path for path in package.rglob("*.py")
    }
    names = {".".join(place.parts).removesuffix(".__init__"): place for place in paths}
    graph = {name: set() for name in names}
    for name, place in names.items():
        for node in ast.walk(ast.parse(paths[place].read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                home = importlib.util.resolve_name(relative, ".".join(place.parent.parts))
                inner = (f"{home}.{alias.name}" for alias in node.names)
                graph[name] |= {module if module in names else home for module in inner}
    # The package's own __init__ imports on first use, and gives only its version to the others.
    short = {name: name.partition(".")[2] for name in names if name != package.name}
    return {short[name]: {short[k] for k in graph[name] if k in short} for name in short}


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return None


def imported(path):
    """The layers that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("dolfinx_tamed"):
            names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
            yield from (name for name in names if not name.startswith("_"))


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not layer.startswith("_"):
            upward = set(imported(path)) - set(LAYERS[LAYERS.index(layer) :])
            assert upward == ({"plots"} if path == PACKAGE / "sampling/results.py" else set()), path


def test_no_imports_go_in_a_circle():
    graph = import_graph(PACKAGE)
    graph["sampling.results"] = {k for k in graph["sampling.results"] if not k.startswith("plots")}
    assert circle_in(graph) is None


@pytest.mark.parametrize(
    "back",
    [
        "from made.up.a import thing",
        "from made.up import a",
        "import made.up.a",
        "from . import a",
        "from ..up.a import thing",
        "def later():\n    from made.up.a import thing",
        "if TYPE_CHECKING:\n    from made.up.a import Thing",
    ],
)
def test_a_circle_inside_a_folder_is_seen(back, tmp_path):
    (folder := tmp_path / "made/up").mkdir(parents=True)
    (folder / "__init__.py").write_text("from .b import other")
    (folder / "a.py").write_text("from made.up import other")
    (folder / "b.py").write_text("import numpy")
    assert circle_in(import_graph(folder.parent)) is None
    (folder / "b.py").write_text(back)
    assert set(circle_in(import_graph(folder.parent))) == {"up", "up.a", "up.b"}


def test_statistics_need_no_dolfinx():
    for path in (PACKAGE / "statistics").glob("*.py"):
        assert set(imported(path)) <= {"statistics", "tables", "errors", "arrays"}, path


def test_no_code_asks_which_scheme_it_has():
    names = "|".join(kind.__name__ for kind in METHODS.values())
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(rf"isinstance\(.*({names})|\.method (==|!=|in) ", path.read_text()), (
            path
        )


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/api.md").read_text()
    for name in tamed.__all__:
        assert getattr(tamed, name).__doc__
        assert f".{name}\n" in manual
        assert re.search(rf"(?m)^\| .*`{name}[`(].* \| \w.* \|$", manual), name


@pytest.mark.parametrize("path", RELEASED.split())
def test_the_module_paths_of_the_first_release_work(path):
    module, name = path.split(".")
    assert (
        getattr(importlib.import_module(f"dolfinx_tamed.studies.{module}"), name).__name__ == name
    )


@pytest.mark.parametrize("first", ["dolfinx_tamed", "dolfinx_tamed.studies.orders"])
def test_the_package_may_be_the_first_import(first):
    done = run([sys.executable, "-c", f"import {first}, dolfinx; dolfinx_tamed.Problem"])
    assert done.returncode == 0, done.stderr


@dataclass(frozen=True)
class CrankNicolson(Scheme):
    """θ = ½ in the diffusion: half a step by backward Euler, and as far again."""

    method = "crank-nicolson"

    def stages(self, taming, dW):
        middle = sympy.Symbol("middle")
        change = self.dt * taming.f_tau(self.dt) + taming.g_tau(self.dt) * dW
        return [Solve(middle, u + change / 2, theta=0.5, time=0.5), AtNodes(u, 2 * middle - u)]


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_a_new_scheme_runs_in_both_steppers(stepper):
    equation, tau = tamed.Equation("u - u**3"), 0.01
    problem = tamed.Problem(box(5, 4), equation, None, "1 + x*y", boundary="1 + x*y + 3*t")
    dense = Dense(problem.V)
    z = start = 1 + dense.x[0] * dense.x[1]
    for n in range(1, 6):
        b = dense.M @ (z + tau * (z - z**3) / np.sqrt(1 + tau * z**4)) - tau / 2 * dense.K @ z
        z = dense.solve(dense.M + tau / 2 * dense.K, b, start + 3 * n * tau)
    path = tamed.solve(problem, CrankNicolson(tau, stepper=stepper), 5 * tau)
    np.testing.assert_allclose(path.u.x.array, z, atol=1e-12)


@pytest.mark.parametrize("stepper", ["batched", "distributed"])
def test_a_new_scheme_runs_in_the_studies(stepper):
    scheme, heat = CrankNicolson(0.01, stepper=stepper), tamed.Equation(0)
    smooth = tamed.convergence(tamed.Problem(box(16), heat, None, "sin(pi*x)"), scheme, 0.1)
    assert smooth.order == pytest.approx(2, abs=0.02)
    noisy = tamed.Problem(box(16), heat, tamed.QWiener(1, "1"))
    assert tamed.convergence(noisy, scheme, 0.1, samples=32).order == pytest.approx(1, abs=0.1)
    verdict = tamed.check(noisy, scheme)
    assert (verdict.stable, verdict.theorems[0].holds) == (None, False)
