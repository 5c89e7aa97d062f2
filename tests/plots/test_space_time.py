"""The picture of a field in 1D over time."""

import numpy as np
import pytest
from dolfinx import fem
from matplotlib import colormaps

import dolfinx_tamed as tamed
from dolfinx_tamed.io.fields import FieldFile
from dolfinx_tamed.plots.field_file import OpenFile
from dolfinx_tamed.plots.frames import Frames
from dolfinx_tamed.plots.space_time import space_time
from dolfinx_tamed.plots.streaming.server import Limits
from support import box

VIRIDIS = colormaps["viridis"]


def write(path, times):
    """Fields that are both from 0 to 1: a = x, and b = t over its last value."""
    V = fem.functionspace(box(4), ("Lagrange", 1))
    a, b = fem.Function(V), fem.Function(V)
    a.interpolate(lambda x: x[0])
    file = FieldFile(path, {"a": a, "b": b})
    for t in times:
        b.x.array[:] = t / times[-1]
        file.write(t)
    file.close()
    return path


def panels_of(file, last, dpi):
    a = Frames(file, "a")
    return space_time({"a": a, "b": a.of("b")}, "{}", last, dpi).axes


@pytest.mark.parametrize("limits", [Limits(), Limits(whole=0, samples=2000)])
def test_each_column_is_the_nearest_of_uneven_frames(tmp_path, limits):
    times = np.array([0, 1, 2, 7, 10]) * 1e-9
    with OpenFile(write(tmp_path / "u.vtkhdf", times), limits) as file:
        panels = panels_of(file, 4, 20)
    a, b = (axes.images[0].get_array() / 255 for axes in panels)
    assert panels[1].get_xlabel() == "t / 10⁻⁹"
    assert panels[1].images[0].get_extent() == pytest.approx([0, 10, 0, 1])
    t = (np.arange(b.shape[1]) + 0.5) / b.shape[1]
    nearest = times[abs(t[:, None] - times / 1e-8).argmin(axis=1)] / 1e-8
    np.testing.assert_allclose(b[9], VIRIDIS(nearest)[:, :3], atol=0.02)
    np.testing.assert_allclose(a[:, 9], VIRIDIS(np.linspace(0, 1, len(a)))[:, :3], atol=0.02)


def test_no_more_frames_are_read_than_there_are_columns(tmp_path, monkeypatch):
    read, get = [], Frames.__getitem__
    monkeypatch.setattr(Frames, "__getitem__", lambda self, k: read.append(k) or get(self, k))
    with OpenFile(write(tmp_path / "u.vtkhdf", range(100))) as file:
        columns = panels_of(file, 99, 5)[0].images[0].get_array().shape[1]
    assert (columns, len(read)) == (23, 2 * 23 + 1)


def test_a_missing_frame_is_grey(tmp_path):
    path = write(tmp_path / "u.xdmf", [0, 1, 2])
    path.write_text(path.read_text().replace("/b/1<", "/b/9<"))
    with OpenFile(path) as file, pytest.warns(tamed.TamedWarning, match="At t = 1"):
        pixels = panels_of(file, 2, 20)[1].images[0].get_array()
    assert [np.ptp(pixels[0, k]) == 0 for k in (0, 46, -1)] == [False, True, False]
