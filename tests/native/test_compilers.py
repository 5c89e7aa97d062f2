"""Newer C libraries, other dialects and fast math change no number, or else they are refused."""

import shutil
import sys

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.native import compiler
from support import run

# What glibc 2.42 adds to math.h under C23, and other names that libraries like to take.
NEWER_MATH_H = """
#include_next <math.h>
#if __STDC_VERSION__ > 201710L || defined _GNU_SOURCE
extern double rsqrt(double), compoundn(double, long long), pown(double, long long);
extern float sign, less, minimum, maximum, where, run, normals, sweep, store, reduce, uniform;
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define NEAR
#endif
"""

PATH = """
import numpy as np, dolfinx_tamed as tamed
from dolfinx import mesh
from mpi4py import MPI
from dolfinx_tamed.expressions import symbols as s
from dolfinx_tamed.discretisation.formula import Formula

equation = tamed.Equation("u - u**3", "min(u, 1) + sign(u) / 9")
domain = mesh.create_unit_interval(MPI.COMM_SELF, 40)
problem = tamed.Problem(domain, equation, tamed.QWiener(20, "1/lam"), initial="sin(3*x)")
print(*tamed.solve(problem, tamed.TamedEuler(1e-3), 0.02).observables.values())
w = np.zeros(70)
Formula(s.where(s.less(s.minimum(s.u, 1), 0), 1, 2), np.zeros((0, 70)))(0, {s.u: w + np.nan}, w)
assert np.isnan(w).all(), "NaN was lost"
assert np.float64(1e-300) * 1e-10 > 0, "tiny numbers are flushed to zero"
"""


def path(**env):
    done = run([sys.executable, "-c", PATH], env)
    assert done.returncode == 0, done.stderr
    return np.array(done.stdout.split(), float)


@pytest.fixture(scope="module")
def usual():
    return path()


@pytest.mark.parametrize("name", ["gcc", "clang"])
def test_fast_math_and_a_newer_libc_change_nothing(name, usual, tmp_path):
    if not shutil.which(name):
        pytest.skip(f"no {name}")
    (tmp_path / "math.h").write_text(NEWER_MATH_H)
    env = {
        "CC": f"{name} -Ofast -ffast-math -std=gnu2x",  # a compiler with these defaults
        "DOLFINX_TAMED_CFLAGS": f"-isystem {tmp_path} -std=gnu2x -Ofast -ffinite-math-only "
        "-funsafe-math-optimizations",
        "DOLFINX_TAMED_CACHE": str(tmp_path / "cache"),
    }
    np.testing.assert_allclose(path(**env), usual, rtol=1e-12)


def test_the_dialect_is_not_the_compilers_default(monkeypatch):
    monkeypatch.setenv("CC", "cc -std=gnu2x")
    compiler.load('_Static_assert(__STDC_VERSION__ == 201710L, "not C17");')


@pytest.mark.parametrize(
    ("flags", "message"),
    [("-ffast-math", "Fast math is on"), ("-funsafe-math-optimizations", "wrong random numbers")],
)
def test_a_wrapper_that_has_the_last_word_is_found_out(flags, message, tmp_path, monkeypatch):
    (wrapper := tmp_path / "cc.sh").write_text(f'exec cc "$@" {flags} -O1')
    monkeypatch.setenv("CC", f"sh {wrapper}")
    monkeypatch.setenv("DOLFINX_TAMED_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "load", compiler.load.__wrapped__)
    with pytest.raises(tamed.InputError, match=message):
        compiler.kernels.__wrapped__()
    assert np.float64(1e-300) * 1e-10 > 0
