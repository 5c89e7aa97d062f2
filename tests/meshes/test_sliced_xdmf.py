"""An XDMF file read in slices gives the mesh that rank 0 reads."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io, mesh

from dolfinx_tamed.meshes import sliced
from dolfinx_tamed.meshes.read import read_mesh

COMM = MPI.COMM_WORLD


def cells_and_points(domain):
    numbers = np.asarray(domain.geometry.input_global_indices)
    cells = numbers[domain.geometry.dofmaps[0]].tolist()
    points = np.column_stack([numbers, domain.geometry.x]).tolist()
    return [set(COMM.allreduce([tuple(row) for row in rows])) for rows in (cells, points)]


@pytest.mark.mpi
@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_slices_give_the_same_mesh_and_groups(tmp_path, monkeypatch):
    path = COMM.bcast(tmp_path / "cube.xdmf")
    cube = mesh.create_unit_cube(COMM, 4, 3, 3)
    cube.topology.create_connectivity(2, 3)
    outer = mesh.exterior_facet_indices(cube.topology)
    tags = np.where(mesh.compute_midpoints(cube, 2, outer)[:, 0] < 0.3, 2, 10).astype(np.int32)
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(mesh.meshtags(cube, 2, outer, tags), cube.geometry)
        for name, axis in (("grains", 1), ("layers", 2)):
            cells = mesh.locate_entities(cube, 3, lambda x, a=axis: x[a] < 0.7)
            thirds = (3 * mesh.compute_midpoints(cube, 3, cells)[:, axis]).astype(np.int32)
            marks = mesh.meshtags(cube, 3, cells, thirds)
            marks.name = name
            file.write_meshtags(marks, cube.geometry)
    whole = read_mesh(path)
    monkeypatch.setattr(sliced, "LARGE", 1)
    parts, groups, regions = sliced.read_sliced(COMM, path, None)
    assert cells_and_points(parts) == cells_and_points(whole)
    assert list(groups) == list(whole.groups) == ["2", "10"]
    assert list(regions) == list(whole.regions) == ["0", "1", "layers:0", "layers:1"]
    for domain, found in ((parts, regions), (whole, whole.regions)):
        thirds = (3 * domain.geometry.x[domain.geometry.dofmaps[0]].mean(axis=1)).astype(int)
        for name, cells in found.items():
            assert np.array_equal(cells, thirds[:, 1 + (":" in name)] == int(name[-1]))
    for name, rows in whole.groups.items():
        own = rows[np.isin(rows.min(axis=1), parts.geometry.input_global_indices)]
        assert sorted(groups[name].tolist()) == sorted(own.tolist())
