"""Imports point one way, and the public names are there."""

import ast
import sys

import dolfinx_tamed as tamed
from support import ROOT, run

LAYERS = [
    "cli",
    "io",
    "studies",
    "stepping",
    "noise",
    "model",
    "space",
    "native",
    "parallel",
    "environment",
    "lacking",
    "errors",
]


def test_imports_point_down():
    package = ROOT / "dolfinx_tamed"
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if layer in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and str(node.module).startswith("dolfinx_tamed."):
                assert node.module.split(".")[1] in LAYERS[LAYERS.index(layer) :], path


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/api.md").read_text()
    for name in tamed.__all__:
        assert getattr(tamed, name).__doc__
        assert f".{name}\n" in manual


def test_the_package_may_be_the_first_import():
    done = run([sys.executable, "-c", "import dolfinx_tamed, dolfinx; dolfinx_tamed.Problem"])
    assert done.returncode == 0, done.stderr
