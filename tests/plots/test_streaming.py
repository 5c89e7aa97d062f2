import io

import numpy as np
import pytest
from dolfinx import fem
from PIL import Image

import dolfinx_tamed as tamed
from dolfinx_tamed.io.fields import FieldFile
from dolfinx_tamed.plots import subdivision
from dolfinx_tamed.plots.field_file import OpenFile
from dolfinx_tamed.plots.fields import still
from dolfinx_tamed.plots.frames import Frames
from dolfinx_tamed.plots.layout import as_png
from dolfinx_tamed.plots.streaming.sampled import Sampled
from dolfinx_tamed.plots.streaming.server import Limits
from dolfinx_tamed.reading.source import Source, rows_of
from support import box


def plane(x):
    return x[0] - 2 * x[1] + 3 * x[2]


def write(path, domain, degree=1, values=plane, times=(0, 0.5, 1)):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)), name="u")
    file = FieldFile(path, u)
    for t in times:
        u.interpolate(lambda x, t=t: 300 + t * values(x))
        file.write(t)
    file.close()
    return path


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Opens files in one reader, whose start takes longer than most tests."""
    with OpenFile(write(tmp_path_factory.mktemp("first") / "u.vtkhdf", box(1))) as file:

        def opened(path, limits=None):
            file.path, file.arrays = path, file.ask("open", path, limits or Limits())
            return file

        yield opened


@pytest.mark.parametrize(
    ("suffix", "dim", "degree"),
    [("vtkhdf", 3, 3), ("vtkhdf", 1, 3), ("xdmf", 3, 2), ("xdmf", 2, 3), ("bp", 2, 2)],
)
def test_every_frame_is_read_whole_or_sampled(tmp_path, opened, monkeypatch, suffix, dim, degree):
    monkeypatch.setitem(subdivision._PIECES, dim, (*subdivision._PIECES[dim][:2], 6))
    path = write(tmp_path / f"u.{suffix}", box(*[2] * dim), degree)
    for limits in (Limits(), Limits(whole=0, chunk=7, samples=300)):
        file = opened(path, limits)
        assert file.arrays == {"u": [0, 0.5, 1]}
        frames = Frames(file)
        for k, t in enumerate((0, 0.5, 1)):
            frame = frames[k]
            for grid in (g for g in (frame.grid, frame.cut) if g is not None):
                np.testing.assert_allclose(grid["u"], 300 + t * plane(grid.points.T), 0, 1e-5)
        assert frames.ranges[2] == pytest.approx([300 - 2 * (dim > 1), 301 + 3 * (dim > 2)])


def test_a_graded_mesh_with_a_notch_is_sampled_without_holes_in_chunks_of_any_size():
    domain, random = box(8, 8, 8), np.random.default_rng(0)
    x, cells = domain.geometry.x**3, domain.geometry.dofmaps[0]
    cells = cells[~(x[cells, :2] > 0.124).all(axis=(1, 2))]
    used = random.permutation(np.unique(cells))
    number = np.zeros(len(x), int)
    number[used] = np.arange(len(used))
    source = Source(3, rows_of(x[used]), rows_of(number[cells]), {}, None)
    small, large = (Sampled(source, n, 4000)(rows_of(plane(x[used].T))) for n in (50, 10**6))
    for values, other in zip(small, large, strict=True):
        np.testing.assert_allclose(values, other, atol=1e-6)
        at = np.meshgrid(
            *(np.linspace(0, 1, n) if n > 1 else [0.5] for n in values.shape), indexing="ij"
        )
        corner = np.minimum(at[0], at[1])
        np.testing.assert_allclose(values[corner < 0.125], plane(at)[corner < 0.125], atol=1e-6)
        assert np.isnan(values[corner > 0.16]).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_sampled_picture_looks_like_the_whole_one(tmp_path, opened, dim):
    def waves(x):
        return np.cos(4 * x[:dim] - 0.3).prod(axis=0)

    path, pictures = write(tmp_path / "u.vtkhdf", box(*[10] * dim), 1, waves, [1]), []
    for limits in (Limits(), Limits(whole=0, samples=50_000)):
        frames = Frames(opened(path, limits))
        figure = still({"u": frames}, "{}", 100)
        pictures.append(np.array(Image.open(io.BytesIO(as_png(figure))).convert("RGB"), float))
    assert np.mean(abs(pictures[0] - pictures[1]) > 40) < 0.02


def test_the_range_is_that_of_all_points_and_arrays_go_by_name(tmp_path, opened):
    def spike(x):
        return 7.0 * (abs(x[0] - 0.37) < 1e-3)

    file = opened(write(tmp_path / "u.vtkhdf", box(100), 1, spike), Limits(0, 9, 8))
    frames = Frames(file, "u")
    assert (frames[2].grid["u"].max(), frames.ranges[2]) == (300, [300, 307])
    with pytest.raises(tamed.InputError, match=r"no frame of v\. Choose from u"):
        Frames(file, "v")


def test_a_frame_that_is_missing_is_left_out(tmp_path):
    path = write(tmp_path / "u.xdmf", box(4))
    path.write_text(path.read_text().replace("/u/1<", "/u/2<"))
    with pytest.warns(tamed.TamedWarning, match=r"1 frame\(s\) are left out. At t = 1,"):
        assert Image.open(tamed.plot(tmp_path)[1]).n_frames == 2


def test_a_file_that_is_cut_short_is_an_error(tmp_path):
    path = write(tmp_path / "u.vtkhdf", box(4))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(tamed.InputError, match=r"u\.vtkhdf cannot be read"):
        tamed.plot(tmp_path)


def test_without_adios2_the_last_frame_is_drawn(tmp_path, monkeypatch):
    write(tmp_path / "last.vtkhdf", box(4), times=[1])
    write(tmp_path / "u.bp", box(4))
    (tmp_path / "adios2.py").write_text("raise ModuleNotFoundError(name='adios2')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(tamed.TamedWarning, match="without the Python package adios2"):
        assert tamed.plot(tmp_path) == [tmp_path / "field.png"]


def test_frames_before_one_that_ends_the_reader_are_kept(tmp_path, monkeypatch):
    ask = OpenFile.ask

    def crashing(file, *request):
        if request == ("range", "u", 2):
            file._child.process.kill()
        return ask(file, *request)

    monkeypatch.setattr(OpenFile, "ask", crashing)
    with OpenFile(write(tmp_path / "u.vtkhdf", box(4))) as file:
        with pytest.warns(tamed.TamedWarning, match="the reader stopped"):
            frames = Frames(file)
        assert frames[frames.last].grid["u"].max() == 300.5


def test_named_hyperslabs_are_frames(tmp_path, opened):
    path = write(tmp_path / "u.xdmf", box(4), times=[0])
    write(tmp_path / "long.xdmf", box(9), times=[1])
    slab = """<Attribute Name="v" Center="Node"><DataItem ItemType="HyperSlab" Dimensions="5 1">
        <DataItem Dimensions="3 2">3 0 1 1 5 1</DataItem>
        <DataItem Dimensions="10 1" Format="HDF">long.h5:/Function/u/1</DataItem>
    </DataItem></Attribute>"""
    path.write_text(path.read_text().replace("</Attribute>", f"</Attribute>{slab}"))
    long = Frames(opened(tmp_path / "long.xdmf"))[0].grid["u"]
    file = opened(path)
    assert file.arrays == {"u": [0], "v": [0]}
    np.testing.assert_equal(Frames(file, "v")[0].grid["u"], long[3:8])
