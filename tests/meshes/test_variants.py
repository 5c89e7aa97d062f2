"""Meshes in pieces, at odd scales, and in the rarer forms of each format."""

import struct
from importlib import import_module

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io, mesh

from dolfinx_tamed.errors import InputError, TamedWarning
from dolfinx_tamed.meshes import create_shape, read_mesh
from dolfinx_tamed.meshes.clean import clean
from dolfinx_tamed.meshes.geometry import signed_volumes
from dolfinx_tamed.meshes.readers.raw import Fault

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read in this process, which is quicker. Gives vertices, cells, measure, groups and notes."""
    monkeypatch.chdir(tmp_path)

    def read(reader, content, name="a"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found = import_module(f"dolfinx_tamed.meshes.readers.{reader}").read(tmp_path / name)
        whole = clean(found)
        measure = pytest.approx(abs(signed_volumes(whole.points, whole.cells)).sum(), rel=1e-7)
        groups = {name: len(rows) for name, rows in whole.groups.items()}
        return len(whole.points), len(whole.cells), measure, groups, whole.notes

    return read


def text(array):
    return " ".join(map(str, np.ravel(array)))


@pytest.fixture
def partitioned(folder):
    def partitioned(dim, **options):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        occ.addBox(0, 0, 0, 2, 1, 1) if dim == 3 else occ.addRectangle(0, 0, 0, 2, 1)
        occ.synchronize()
        left, right = (1, 2) if dim == 3 else (4, 2)
        gmsh.model.addPhysicalGroup(dim - 1, [left], 7, "left")
        gmsh.model.addPhysicalGroup(dim - 1, [left, right], 8, "sides")
        gmsh.model.addPhysicalGroup(dim, [1], 7, "inside")
        for name, value in (options | {"MeshSizeMax": 0.3}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        cells, *facets = (
            len(gmsh.model.mesh.getElements(*entity)[1][0])
            for entity in [(dim, 1), (dim - 1, left), (dim - 1, right)]
        )
        counts = len(gmsh.model.mesh.getNodes()[0]), cells, *facets
        gmsh.model.mesh.partition(3)
        gmsh.write(str(folder / "a.msh"))
        gmsh.finalize()
        return counts

    return partitioned


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (2, {"MshFileVersion": 2.2}),
        (3, {"MshFileVersion": 2.2, "Binary": 1}),
        (3, {"MshFileVersion": 2.2, "PartitionOldStyleMsh2": 0}),
        (2, {"MshFileVersion": 2.2, "PartitionCreateTopology": 0}),
        (2, {"MshFileVersion": 4.1, "PartitionCreatePhysicals": 0}),
        (3, {"MshFileVersion": 4.1, "Binary": 1}),
    ],
)
def test_partitioned_gmsh_files(folder, partitioned, gather, dim, options):
    vertices, cells, left, right = partitioned(dim, PartitionCreateGhostCells=1, **options)
    whole = gather(read_mesh(folder / "a.msh"))
    assert whole.summary == (dim, vertices, cells, 2)
    sizes = {name: len(rows) for name, rows in whole.groups.items()}
    assert sizes == {"left": left, "7": left, "sides": left + right, "8": left + right}


@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_one_partition_is_not_taken_for_the_whole(folder, partitioned, version, ghosts):
    options = {"PartitionSplitMeshFiles": 1, "PartitionCreateGhostCells": ghosts}
    partitioned(2, MshFileVersion=version, **options)
    with pytest.warns(TamedWarning, match="one partition of a larger mesh"):
        read_mesh(folder / "a_1.msh")


def test_a_script_that_scales_and_partitions(write, gather):
    script = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};
    Physical Curve("left") = {4}; Physical Surface(5) = {1}; Transfinite Curve{4} = 4;
    Mesh.ScalingFactor = 1e-9; Mesh 2; PartitionMesh 2;"""
    whole = gather(read_mesh(write("a.geo", script)))
    whole.points *= 1e9
    assert (whole.summary[3], whole.group("left")) == (2, (3, [0, 0], [0, 1]))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["a.pvd", "a000000.pvtu"])
def test_dolfinxs_pieces(folder, gather, name):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [6, 4])
    with io.VTKFile(domain.comm, folder / "a.pvd", "w") as file:
        file.write_mesh(domain, 0.0)
        domain.geometry.x[:] *= 2
        file.write_mesh(domain, 1.0)
    domain.comm.barrier()
    assert gather(read_mesh(folder / name)).summary == (2, 35, 48, 2)


def array(name, values, kind="Int64", more=""):
    return (
        f'<DataArray type="{kind}" Name="{name}" format="ascii" {more}>{text(values)}</DataArray>'
    )


def piece(points, cells, ghosts=(), ids=(), real="Float64"):
    return f"""<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">
    <Points>{array("x", points, real, 'NumberOfComponents="3"')}</Points>
    <Cells>{array("connectivity", cells)}{array("offsets", range(3, 3 * len(cells) + 1, 3))}
    {array("types", [5] * len(cells), "UInt8")}</Cells>
    <CellData>{array("vtkGhostType", ghosts, "UInt8") if ghosts else ""}</CellData>
    <PointData>{array("vtkOriginalPointIds", ids) if ids else ""}</PointData></Piece>"""


def vtk_file(kind, *pieces):
    return f'<VTKFile type="{kind}" version="1.0"><{kind}>{"".join(pieces)}</{kind}></VTKFile>'


@pytest.mark.parametrize(
    ("first", "second", "vertices"),
    [
        ((), (), 4),
        ((0, 1, 2, 3), (0, 2, 3), 4),
        ((0, 1, 2, 3), (0, 1, 2), 4),
        ((0, 1, 2, 3), (9, 2, 3), 5),
    ],
    ids=["no numbers", "global numbers", "local numbers", "a slit"],
)
@pytest.mark.parametrize("layout", ["one file", "pvtu", "vtm"])
def test_vtk_pieces_are_joined_without_their_ghosts(
    read, tmp_path, layout, first, second, vertices
):
    pieces = [
        piece(SQUARE, HALVES, (0, 1), first),
        piece(SQUARE[[0, 2, 3]], [[0, 1, 2]], (0,), second),
        piece([], []),
    ]
    for k, part in enumerate(pieces):
        (tmp_path / f"{k}.vtu").write_text(vtk_file("UnstructuredGrid", part))
    content = {
        "one file": vtk_file("UnstructuredGrid", *pieces),
        "pvtu": vtk_file("PUnstructuredGrid", *(f'<Piece Source="{k}.vtu"/>' for k in range(3))),
        "vtm": vtk_file("vtkMultiBlockDataSet", *(f'<DataSet file="{k}.vtu"/>' for k in range(3))),
    }[layout]
    *counts, notes = read("vtk", content)
    assert counts == [vertices, 2, 1, {}]
    assert ["coincident" in note for note in notes] == [True] * (vertices - 4)


def test_vtk_pieces_that_are_missing_or_alone(read):
    with pytest.raises(Fault, match=r"b\.vtu, which is missing"):
        read("vtk", vtk_file("PUnstructuredGrid", '<Piece Source="b.vtu"/>'))
    with pytest.raises(Fault, match="lists itself"):
        read("vtk", vtk_file("Collection", '<DataSet file="a"/>'))
    *counts, (note,) = read("vtk", vtk_file("UnstructuredGrid", piece(SQUARE, HALVES, (0, 1))))
    assert (counts, "one piece" in note) == ([3, 1, 0.5, {}], True)


LEGACY = "# vtk DataFile Version 4.2\nmesh\nASCII\nDATASET "
FAR = 5400000.1 + 0.3 * SQUARE


@pytest.mark.parametrize(
    "content",
    [
        vtk_file("UnstructuredGrid", piece(FAR, HALVES, real="Float32")),
        f"{LEGACY}POLYDATA\nPOINTS 4 float\n{text(FAR)}\nPOLYGONS 2 8\n3 0 1 2 3 0 2 3\n",
        f"{LEGACY}STRUCTURED_POINTS\nDIMENSIONS 2 2 1\nORIGIN {text(FAR[0])}\nSPACING .3 .3 1\n",
        f"{LEGACY}RECTILINEAR_GRID\nDIMENSIONS 2 2 1\n"
        + "".join(f"{axis}_COORDINATES 2 float\n{text(FAR[:2, 0])}\n" for axis in "XY")
        + "Z_COORDINATES 1 float\n0\n",
        f"{LEGACY}STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING .3 .3 1\n"
        "CELL_DATA 2\nSCALARS vtkGhostType unsigned_char\nLOOKUP_TABLE default\n0 32\n",
    ],
    ids=["xml", "polydata", "image", "rectilinear", "blanked"],
)
def test_vtk_keeps_digits_and_drops_blanked_cells(read, content):
    assert read("vtk", content)[:3] == (4, 2, 0.09)


def test_single_precision_far_from_the_origin_is_reported(folder):
    points = (5400000.1 + 3.3 * SQUARE).astype(np.float32)
    meshio.Mesh(points, [("triangle", HALVES)]).write(folder / "a.vtu")
    with pytest.warns(TamedWarning, match="single precision"):
        read_mesh(folder / "a.vtu")


@pytest.mark.parametrize(("origin", "size"), [(0, 1e-9), (5400000.125, 0.75)])
@pytest.mark.parametrize(
    "name", ["a.msh", "a.vtu", "a.vtk", "a.xdmf", "a.mesh", "a.meshb", "a.inp"]
)
def test_no_scale_is_special_in_a_file(folder, gather, name, origin, size):
    points = origin + size * np.vstack([np.zeros(3), np.eye(3), np.ones(3)])
    options = {"a.msh": {"file_format": "gmsh22"}, "a.xdmf": {"data_format": "XML"}}.get(name, {})
    meshio.Mesh(points, [("tetra", [[0, 1, 2, 3], [1, 2, 3, 4]])]).write(folder / name, **options)
    np.testing.assert_allclose(gather(read_mesh(folder / name)).points, points, rtol=1e-15)


@pytest.mark.mpi
@pytest.mark.parametrize(("origin", "size"), [(0, 1e-9), (5400000.125, 0.75)])
@pytest.mark.parametrize("shape", ["interval", "rectangle", "box"])
def test_no_scale_is_special_in_a_shape(gather, shape, origin, size):
    unit = gather(create_shape(shape, cells=3))
    moved = gather(create_shape(shape, cells=3, lower=origin, upper=origin + size))
    np.testing.assert_allclose(moved.points, origin + size * unit.points, rtol=1e-15)


def test_cells_that_rounding_would_swallow():
    with pytest.raises(InputError, match="lost in rounding"):
        create_shape("interval", cells=1000, lower=5e6, upper=5e6 + 1e-6)


def item(values, more=""):
    return f'<DataItem Dimensions="{np.size(values)}" {more}>{text(values)}</DataItem>'


def topology(cells=HALVES, kind="Triangle", more=""):
    return f'<Topology TopologyType="{kind}" {more}>{item(cells)}</Topology>'


def geometry(*columns, kind="XYZ"):
    return f'<Geometry GeometryType="{kind}">{"".join(map(item, columns or [SQUARE]))}</Geometry>'


def grid(*parts, more=""):
    return f"<Grid {more}>{''.join(parts)}</Grid>"


def xdmf(*grids):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return f"<Xdmf {namespace}><Domain>{''.join(grids)}</Domain></Xdmf>"


SPATIAL = grid(
    *(grid(topology([0, 1, 2]), geometry(SQUARE[half])) for half in HALVES),
    more='GridType="Collection" CollectionType="Spatial"',
)
BINARY = (
    '<DataItem Format="Binary" Dimensions="4 3" Precision="8" Endian="Big" Seek="5">b</DataItem>'
)


@pytest.mark.parametrize(
    "grids",
    [
        grid(topology(), geometry()),
        grid(topology(), geometry(SQUARE[:, :2], kind="XY")),
        grid(topology(), geometry(*SQUARE.T, kind="X_Y_Z")),
        grid(topology(HALVES + 1, more='BaseOffset="1"'), geometry()),
        grid(topology([4, 1, 2, 3, 3, 3, 1, 3, 4], "Mixed", 'BaseOffset="1"'), geometry()),
        grid(topology(kind="Polygon", more='NodesPerElement="3"'), geometry()),
        grid(topology(), f"<Geometry>{BINARY}</Geometry>"),
        geometry() + grid(topology(), '<Geometry Reference="/Xdmf/Domain/Geometry[1]"/>'),
        grid(topology(HALVES[0]), geometry()) + grid(topology(HALVES[1]), geometry()),
        SPATIAL,
        grid(
            SPATIAL,
            grid(topology(), geometry(2 * SQUARE)),
            more='GridType="Collection" CollectionType="Temporal"',
        ),
    ],
    ids=range(11),
)
def test_ways_to_write_xdmf(read, tmp_path, grids):
    (tmp_path / "b").write_bytes(bytes(5) + SQUARE.astype(">f8").tobytes())
    assert read("xdmf", xdmf(grids)) == (4, 2, 1, {}, [])


def test_xdmf_sets_and_chains(read):
    nodes = f'<Set Name="low" SetType="Node">{item([0, 1])}</Set>'
    chain = topology([1, 2, 3, 0], "Polyline", 'NodesPerElement="4"')
    cells = f'<Set Name="rest" SetType="Cell">{item([0])}</Set>'
    content = xdmf(grid(topology(), geometry(), nodes), grid(chain, geometry(), cells))
    assert read("xdmf", content) == (4, 2, 1, {"low": 1, "rest": 3}, [])


def test_the_tags_of_a_second_xdmf_mesh_stay_with_it(read):
    include = """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='b']/Geometry)"/>"""
    tags = f'<Attribute Name="t" Center="Cell">{item([7])}</Attribute>'
    content = xdmf(
        grid(topology(), geometry(), more='Name="a"'),
        grid(topology(), geometry(2 * SQUARE), more='Name="b"'),
        grid(include, topology([0, 1], "Polyline"), tags),
    )
    *counts, notes = read("xdmf", content)
    assert (counts, "several meshes" in notes[0]) == ([4, 2, 1, {}], True)


@pytest.mark.parametrize(
    ("grids", "named"),
    [
        (grid('<Topology TopologyType="2DCoRectMesh"/>', geometry()), "2DCoRectMesh"),
        (grid(topology(), geometry(kind="Polar")), "POLAR"),
        (grid(topology(more='Order="0 2 1"'), geometry()), "Order"),
        (grid(topology(), '<Geometry><DataItem ItemType="HyperSlab"/></Geometry>'), "HyperSlab"),
        (grid(topology(), '<Geometry><DataItem ItemType="Function"/></Geometry>'), "Function"),
        (grid(topology(), geometry(), '<Set SetType="Edge"/>'), "Edge"),
        (SPATIAL.replace("<Grid >", '<xi:include href="b.xmf"/><Grid>'), "xi:include"),
    ],
    ids=range(7),
)
def test_xdmf_that_is_not_read_is_named(read, grids, named):
    with pytest.raises(Fault, match=named):
        read("xdmf", xdmf(grids))


MEDIT = "MeshVersionFormatted 2 Dimension 2 Vertices 4 0 0 0 1.D0 0 0 1 1 0 0 1 0 {} End"


def test_medit_keywords(read):
    cells = "Triangles 1 1 2 3 0 triangles 1 1 3 4 0"
    hints = 'Identifier "a mesh" Corners 1 1 Ridges 0 SolAtVertices 4 1 1 0 0 0 0 Normals 0'
    assert read("medit", MEDIT.format(f"{hints} {cells}")) == (4, 2, 1, {}, [])
    for keyword in ("Polygons", "TrianglesP3", "TrianglesP2Ordering", "InnerPolygonHeaders"):
        with pytest.raises(Fault, match=f"keyword {keyword} is not read"):
            read("medit", MEDIT.format(f"{cells} {keyword} 1 1 2 3 0"))


@pytest.mark.parametrize("order", "<>")
def test_binary_medit_skips_no_cells(read, order):
    def meshb(code):
        data = struct.pack(f"{order}2i", 1, 2)
        points = [*SQUARE[:, :2], (0.5, 0.5), (0.5, 1), (0, 0.5)]
        for keyword, form, values in [
            (3, "i", [2]),
            (4, "i" + "ddi" * 7, [7, *(v for x, y in points for v in (x, y, 0))]),
            (13, "2i", [1, 1]),
            (6, "5i", [1, 1, 2, 3, 0]),
            (code, "8i", [1, 1, 3, 4, 5, 6, 7, 0]),
            (54, "", []),
        ]:
            body = struct.pack(order + form, *values)
            data += struct.pack(f"{order}2i", keyword, len(data) + 8 + len(body)) + body
        return data

    assert read("medit", meshb(24), "a.meshb")[:3] == (4, 2, 1)
    with pytest.raises(Fault, match="TrianglesP3"):
        read("medit", meshb(90), "a.meshb")
    with pytest.raises(Fault, match="truncated"):
        read("medit", meshb(24)[:-20], "a.meshb")
