"""A mesh may end while an exception is under way."""

import sys

from mpi4py import MPI

import dolfinx

import dolfinx_tamed as tamed
import support

PAIRS = """
from mpi4py import MPI
import dolfinx, dolfinx_tamed as tamed


def shape(size):
    return tamed.create_shape("interval", cells=4 * size)


def solve(mesh, dt):
    return tamed.solve(tamed.Problem(mesh, tamed.Equation(0), None, 1), tamed.TamedEuler(dt), 1)


for make in (
    shape,
    lambda k: solve(shape(1), k),
    lambda k: solve(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4), k),
):
    try:
        print(make(1), make(-1))
    except tamed.InputError:
        print("refused")
"""


def test_an_error_that_drops_a_mesh_is_raised():
    done = support.run([sys.executable, "-c", PAIRS])
    assert (done.returncode, done.stdout.split(), done.stderr) == (0, ["refused"] * 3, "")


def test_a_dropped_mesh_is_freed_when_the_next_is_made():
    freed = []
    key = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, name: freed.append(name))
    for name in "ab":
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
        mesh.comm.Set_attr(key, name)
        tamed.Problem(mesh, tamed.Equation(0), None)
    assert freed == ["a"]
