import numpy as np
import pytest
import pyvista
from dolfinx import fem
from PIL import Image

from dolfinx_tamed.io.fields import FieldFile
from dolfinx_tamed.plots.folder import plot
from dolfinx_tamed.plots.subdivision import Subdivision
from support import box


def write(path, domain, degree, values):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    u.interpolate(values)
    FieldFile(path, u).write(0)
    return path


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pieces_fill_the_cells_share_their_points_and_hold_the_polynomial(tmp_path, dim, degree):
    def exact(x):
        return (x[0] - 2 * x[1] + 3 * x[2]) ** degree

    grid = pyvista.read(write(tmp_path / "u.vtkhdf", box(*[1] * dim), degree, exact))
    pieces = Subdivision(grid)(grid, None)
    np.testing.assert_allclose(pieces["u"], exact(pieces.points.T), atol=1e-12)
    assert pieces.n_points == len(np.unique(pieces.points[:, 0].round(9))) ** dim > grid.n_points
    sizes = pieces.compute_cell_sizes()[["Length", "Area", "Volume"][dim - 1]]
    assert abs(sizes).sum() == pytest.approx(1)


def test_two_quadratic_cells_look_like_many_linear_ones(tmp_path):
    def picture(cells, degree):
        write(tmp_path / "u.vtkhdf", box(cells, cells), degree, lambda x: x[0] * x[1])
        with Image.open(plot(tmp_path)[0]) as image:
            return np.array(image, float)

    assert abs(picture(1, 2) - picture(64, 1)).mean() < 0.1
