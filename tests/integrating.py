"""What ParaView's Integrate Variables gives for a field file, by VTK's own readers and filter.

It runs in a child process: the readers bring their own HDF5 and ADIOS2, and may crash.
"""

import numpy as np
from vtkmodules import vtkFiltersGeneral, vtkFiltersParallel, vtkIOHDF
from vtkmodules.util import numpy_support
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline


def read(path, reader, tetrahedralize=False):
    """For each frame: its time, its length, area or volume as "size", and each field's integral."""
    frames = vtx_frames(path) if reader == "vtx" else frames_by(READERS[reader](), path)
    if tetrahedralize:
        frames = ((t, in_pieces(grid)) for t, grid in frames)
    rows = ({"t": t, "kinds": kinds_of(grid)} | integrals(grid) for t, grid in frames)
    return sorted(rows, key=lambda row: row["t"])


def in_pieces(grid):
    cutting = vtkFiltersGeneral.vtkDataSetTriangleFilter()
    cutting.SetInputDataObject(grid)
    cutting.Update()
    return cutting.GetOutputDataObject(0)


def kinds_of(grid):
    is_whole = isinstance(grid, vtkUnstructuredGrid)  # the older XDMF reader gives blocks
    return sorted({*map(grid.GetCellType, range(grid.GetNumberOfCells()))}) if is_whole else None


def integrals(grid):
    summing = vtkFiltersParallel.vtkIntegrateAttributes()
    summing.SetInputData(grid)
    summing.Update()
    fields, sizes = summing.GetOutput().GetPointData(), summing.GetOutput().GetCellData()
    arrays = map(fields.GetArray, range(fields.GetNumberOfArrays()))
    [size] = filter(None, map(sizes.GetArray, ["Length", "Area", "Volume"]))
    return {array.GetName(): array.GetValue(0) for array in arrays} | {"size": size.GetValue(0)}


def xdmf2():
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    return vtkXdmfReader()


def xdmf3():
    from vtkmodules.vtkIOXdmf3 import vtkXdmf3Reader

    return vtkXdmf3Reader()


READERS = {"vtkhdf": vtkIOHDF.vtkHDFReader, "xdmf2": xdmf2, "xdmf3": xdmf3}


def frames_by(reader, path):
    """The last comes first, as after Reload Files."""
    reader.SetFileName(path)
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    for t in reversed(times or [None]):
        reader.Update() if t is None else reader.UpdateTimeStep(t)
        yield t, reader.GetOutputDataObject(0)


def vtx_frames(path):
    """VTK is built without a reader for these. Each step must hold all that a frame needs."""
    import adios2

    with adios2.Stream(path, "r") as stream:
        for _ in stream.steps():
            arrays = {name: stream.read(name) for name in stream.available_variables()}
            grid, points, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
            points.SetData(numpy_support.numpy_to_vtk(arrays["geometry"], deep=True))
            cells.ImportLegacyFormat(
                numpy_support.numpy_to_vtkIdTypeArray(arrays["connectivity"].ravel(), deep=True)
            )
            grid.SetPoints(points)
            grid.SetCells(int(np.ravel(arrays["types"])[0]), cells)
            for name, values in arrays.items():
                if values.shape == (points.GetNumberOfPoints(), 1) and not name.startswith("vtk"):
                    array = numpy_support.numpy_to_vtk(values, deep=True)
                    array.SetName(name)
                    grid.GetPointData().AddArray(array)
            yield arrays["step"].item(), grid
