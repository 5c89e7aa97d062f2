"""Small field series with exact values, and readers of them that are not ours."""

import atexit
import functools
import json
import subprocess
import sys

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem

from dolfinx_tamed.io.fields import FieldFile
from support import ENV, SELF, box

SUFFIXES = [".vtkhdf", ".xdmf", ".bp"]
NAMES = ("φ", "η1")
MESHIO = """
import meshio
def read(path, names):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        x = reader.read_points_cells()[0].tolist()
        steps = [reader.read_data(k) for k in range(reader.num_steps)]
    frames = [[s[1][name].ravel().tolist() for name in names] for s in steps]
    return x, [s[0] for s in steps], frames
"""
ADIOS2 = """
import adios2
def read(path, names):
    times, frames = [], []
    with adios2.Stream(path, "r") as stream:
        for _ in stream.steps():
            if not times:
                x = stream.read("geometry").tolist()
            times.append(stream.read("step").item())
            frames.append([stream.read(name).ravel().tolist() for name in names])
    return x, times, frames
"""
SERVE = """
import json, sys
for line in sys.stdin:
    print(json.dumps(read(*json.loads(line))), flush=True)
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


def space(comm, degree, cells):
    return fem.functionspace(box(cells, cells, comm=comm), ("Lagrange", degree))


serial_space = functools.cache(functools.partial(space, SELF))


def series(path, comm=SELF, degree=1, cells=3, names=None):
    """A file, and a function that adds the exact frames at some times to it.

    With names, each field is 10 ahead in time of the one before.
    """
    V = serial_space(degree, cells) if comm is SELF else space(comm, degree, cells)
    fields = {name: fem.Function(V, name=name) for name in names or "u"}
    file = FieldFile(path, fields if names else fields["u"])

    def add(*times):
        for t in times:
            for k, u in enumerate(fields.values()):
                u.interpolate(lambda x, t=t + 10 * k: exact(x, t))
            file.write(t)

    return file, add


def read(*paths, names=None):
    """The points, times and frames [time, name, point] of each file, by others' readers."""
    # h5py and adios2 bring their own copies of libraries that DOLFINx has loaded.
    if code := {".xdmf": MESHIO, ".bp": ADIOS2}.get(paths[0].suffix):
        return [ask(code, str(path), list(names or "u")) for path in paths]
    return [read_vtk(path, names or "u") for path in paths]


@functools.cache
def reader(code):
    """One process serves all tests, since its imports take far longer than reading."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    child = subprocess.Popen([sys.executable, "-c", code + SERVE], env=ENV, **pipes)
    atexit.register(child.communicate)
    return child


def ask(code, *request):
    print(json.dumps(request), file=reader(code).stdin, flush=True)
    if not (answer := reader(code).stdout.readline()):
        reader.cache_clear()
        pytest.fail(f"the reader stopped at {request}")
    return json.loads(answer)


def read_vtk(path, names):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader, times, frames = vtkHDFReader(), [], []
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for k in range(reader.GetNumberOfSteps()):
        reader.SetStep(k)
        reader.Update()
        grid = reader.GetOutputDataObject(0)
        times.append(reader.GetTimeValue())
        frames.append([vtk_to_numpy(grid.GetPointData().GetArray(n)).copy() for n in names])
    return vtk_to_numpy(grid.GetPoints().GetData()).copy(), times, frames


def exact_times(*paths, names=None):
    """The times in each file, whose frames must all be right."""
    found = read(*paths, names=names)
    for x, times, frames in found:
        ahead = 10 * np.arange(len(names or "u"))
        expected = [[exact(np.transpose(x), t + lead) for lead in ahead] for t in times]
        np.testing.assert_allclose(frames, expected, atol=1e-11)
    return [list(times) for _, times, _ in found]


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
