"""Wrote this folder, with the package of commit 90dcd42. It leaves what is there already.

To add a case, check that commit out into a folder OLD, and in this one run

    PYTHONPATH=OLD:../.. python write.py
"""

import pickle
import warnings

import gmsh
import numpy as np

import dolfinx_tamed as tamed
from released_cases import CASES, DATA, PICKLED, RESUMED, STUDIES, contents, nodes_and_values

MOST_NODES = 200


def disk(occ):
    occ.addDisk(0.5, 0.4, 0, 0.6, 0.5)
    return 2, 2, 0.35


def sphere(occ):
    occ.addSphere(0, 0, 0, 1)
    return 2, 2, 0.8


def body(occ):
    occ.fragment(
        [(3, occ.addCone(0, 0, 0, 0, 0, 1, 0.7, 0.5))], [(3, occ.addBox(*[0] * 3, *[0.3] * 3))]
    )
    occ.synchronize()
    small, large = sorted(occ.getEntities(3), key=lambda part: occ.getMass(*part))
    base = gmsh.model.getEntitiesInBoundingBox(-1, -1, -0.01, 1, 1, 0.01, 2)
    for name, parts in {"core": [small], "shell": [large], "base": base}.items():
        gmsh.model.addPhysicalGroup(parts[0][0], [tag for _, tag in parts], name=name)
    return 3, 1, 0.45


def write_mesh(shape, path):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    dim, order, size = shape(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()


def write_state(case, path):
    """Rows of x, y, z and the fields, at all nodes or at a sample of them."""
    rows = np.hstack(nodes_and_values(case.solve().u))
    np.savez_compressed(path, rows=np.random.default_rng(0).permutation(rows)[:MOST_NODES])


def missing(path):
    path.parent.mkdir(exist_ok=True)
    return not path.exists()


warnings.simplefilter("ignore", tamed.TamedWarning)
for shape in (disk, sphere, body):
    if missing(path := DATA / f"{shape.__name__}.msh"):
        write_mesh(shape, path)
for name, case in CASES.items():
    if missing(path := DATA / f"states/{name}.npz"):
        write_state(case, path)
for name in RESUMED:
    if missing(path := DATA / "checkpoints" / name):
        CASES[name].solve(steps=CASES[name].steps // 2, checkpoints=tamed.Checkpoints(path))
for name in PICKLED:
    if missing(path := DATA / f"inputs/{name}.pickle"):
        (case := CASES[name]).solve()
        path.write_bytes(pickle.dumps((case.equation, case.noise, case.scheme)))
for name, study in STUDIES.items():
    if missing(path := DATA / f"results/{name}.pickle"):
        path.write_bytes(pickle.dumps((result := study(), contents(result))))
if missing(path := DATA / "errors.pickle"):
    errors = tamed.InputError("a"), tamed.NumericalError("b"), tamed.Interrupted("c", 15)
    path.write_bytes(pickle.dumps((*errors, tamed.TamedWarning("d"))))
