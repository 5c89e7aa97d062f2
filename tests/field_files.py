"""Small field series with exact values, and readers of them that are not ours."""

import json
import sys
from importlib.util import find_spec

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem

from dolfinx_tamed.io.fields import FieldFile
from support import SELF, box, frames_of, run

VTX = pytest.mark.skipif(not (find_spec("adios2")), reason="no ADIOS2")
SUFFIXES = [".vtkhdf", ".xdmf", pytest.param(".bp", marks=VTX)]
MESHIO = """
import json, sys, meshio
found = []
for path in sys.argv[1:]:
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        x = reader.read_points_cells()[0].tolist()
        steps = [reader.read_data(k) for k in range(reader.num_steps)]
        found.append([x, [s[0] for s in steps], [s[1]["u"].ravel().tolist() for s in steps]])
print(json.dumps(found))
"""
ADIOS2 = """
import json, sys, adios2
found = []
for path in sys.argv[1:]:
    times, frames = [], []
    with adios2.Stream(path, "r") as stream:
        for _ in stream.steps():
            if not times:
                x = stream.read("geometry").tolist()
            times.append(stream.read("step").item())
            frames.append(stream.read("u").ravel().tolist())
    found.append([x, times, frames])
print(json.dumps(found))
"""
CONTENTS = """
import json, sys, adios2, numpy as np
for path in sys.argv[1:]:
    with adios2.FileReader(path) as reader:
        keys = "Type", "Shape", "SingleValue", "AvailableStepsCount"
        kinds = {n: [v[key] for key in keys] for n, v in reader.available_variables().items()}
        a = {name: reader.read(name) for name in kinds}
        cells = np.c_[a["geometry"], a["u"]][a["connectivity"][:, 1:]].round(9) + 0
        small = [a[n].tolist() for n in ("types", "NumberOfNodes", "NumberOfEntities")]
        small += [a["connectivity"][:, 0].tolist(), a["vtkGhostType"].tolist()]
        shapes = {name: array.shape for name, array in a.items()}
        schema = reader.read_attribute("vtk.xml")
        print(json.dumps([kinds, shapes, small, schema, sorted(cells.tolist())], sort_keys=True))
"""


def exact(x, t):
    return (1 + t) * x[0] - 3 * x[1] + t


def series(path, comm=SELF, degree=1, cells=3):
    """A file, and a function that adds the exact frames at some times to it."""
    u = fem.Function(fem.functionspace(box(cells, cells, comm=comm), ("Lagrange", degree)))
    u.name = "u"
    file = FieldFile(path, u)

    def add(*times):
        for t in times:
            u.interpolate(lambda x, t=t: exact(x, t))
            file.write(t)

    return file, add


def read(*paths):
    """The points, times and frames of each file, by readers that are not ours."""
    # h5py and adios2 bring their own copies of libraries that DOLFINx has loaded.
    if code := {".xdmf": MESHIO, ".bp": ADIOS2}.get(paths[0].suffix):
        done = run([sys.executable, "-c", code, *paths])
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)
    return [read_vtk(path) for path in paths]


def read_vtk(path):
    import pyvista

    x = pyvista.read(path).points
    return x[np.lexsort(x.T)], *frames_of(path)


def exact_times(*paths):
    """The times in each file, whose frames must all be right."""
    found = read(*paths)
    for x, times, frames in found:
        np.testing.assert_allclose(frames, [exact(np.transpose(x), t) for t in times], atol=1e-11)
    return [list(times) for _, times, _ in found]


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
