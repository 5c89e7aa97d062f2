import numpy as np
import pytest
import pyvista
from dolfinx import fem
from PIL import Image

from dolfinx_tamed.io.fields import FieldFile
from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.field_file import OpenFile
from dolfinx_tamed.plots.fields import animate, draw_field
from dolfinx_tamed.plots.figures import draw
from dolfinx_tamed.plots.frames import Frames
from support import box


@pytest.fixture
def series(tmp_path):
    def series(dim, origin=0, size=1, background=2, signal=1):
        domain = box(*[8] * dim, lower=origin, upper=origin + size)
        u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        x = (u.function_space.tabulate_dof_coordinates()[:, :dim] - origin) / size
        file = FieldFile(tmp_path / "u.vtkhdf", u)
        for t in (0, 1):
            u.x.array[:] = background + t * signal * np.cos(4 * x - 0.3).prod(axis=1)
            file.write(t)
        return tmp_path / "u.vtkhdf"

    return series


@pytest.fixture
def captions(monkeypatch):
    texts = []
    monkeypatch.setattr(pyvista.Plotter, "add_text", lambda _, text, **__: texts.append(text))
    return texts


def picture_of(source):
    with OpenFile(source) as file:
        return draw_field(Frames(file), source.with_suffix(".png"), "u")


def without_labels(path):
    with Image.open(path) as image:
        image.seek(getattr(image, "n_frames", 1) - 1)
        return np.array(image.convert("RGB"), float)[: int(0.85 * image.height)]


@pytest.mark.parametrize("dim", [2, 3])
def test_no_scale_changes_a_picture(series, captions, tmp_path, dim):
    def pictures(*scales):
        with OpenFile(series(dim, *scales)) as file:
            frames = Frames(file)
            paths = (
                draw_field(frames, tmp_path / "u.png", "u"),
                *animate(frames, tmp_path / "u.gif", "u"),
            )
        return [without_labels(path) for path in paths]

    still, frame = pictures()
    assert len(np.unique(still.reshape(-1, 3), axis=0)) > 100
    for scales in [(5.4e6, 4, 300, 1e-5), (0, 1e-9, 2e-30, 1e-30), (0, 1e9, 2e60, 1e60)]:
        other_still, other_frame = pictures(*scales)
        assert np.mean(abs(other_still - still) > 4) < 1e-3
        assert np.mean(abs(other_frame - frame) > 40) < 1e-3  # a GIF has few colours


def test_a_curve_fills_its_axes_at_any_scale(series):
    for scales in [(5.4e6, 4, 300, 1e-5), (0, 1e-9, 0, 1e-30)]:
        pixels = without_labels(picture_of(series(1, *scales)))
        rows, columns = np.nonzero(pixels[..., 2] - pixels[..., 0] > 80)
        assert np.ptp(rows) > 0.7 * pixels.shape[0]
        assert np.ptp(columns) > 0.7 * pixels.shape[1]


@pytest.mark.parametrize(
    ("scales", "expected"),
    [
        (
            (5.4e6, 1, 300.00002, 0),
            ["t = 1    u = 300.00002 everywhere", "The slice z = 5400000.5"],
        ),
        ((0, 3e-9, 0, 1e-30), ["The surface u = 0    t = 1", "The slice z = 1.5e-09"]),
    ],
)
def test_captions_keep_their_digits(series, captions, scales, expected):
    picture_of(series(3, *scales))
    assert captions == expected


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (0, 1),
        (300, 300.00001),
        (299.5, 300.5),
        (-273.150001, -273.15),
        (1e-30, 1.001e-30),
        (-1e308, 1e308),
    ],
)
def test_colour_bar_labels_tell_the_values(low, high):
    colours = ColourScale.between(low, high)
    title, background, form = colours.labels("u")
    assert float(title[1:].replace(" ", "") or 0) == -background
    for value in (low, 0.3 * low + 0.7 * high, high):
        shown = background + float(form % (value - background))
        assert abs(shown - value) < high / 20 - low / 20
        assert abs(float(colours.text(value)) - value) < high / 100 - low / 100


def test_rounding_is_not_drawn_as_a_signal():
    assert ColourScale.between(300, 300 + 1e-13).constant


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [
        (300.00001234, 1e-6, "300.0000123 ± 1.0e-06"),
        (0.34431, 0.01, "0.344 ± 0.010"),
        (None, None, "nan"),
    ],
)
def test_a_title_shows_the_mean_as_far_as_its_error(mean, stderr, text):
    summary = {
        "observables": {"a": {"mean": mean, "stderr": stderr, "rhat": 1}},
        "histograms": {"a": {"edges": [0, 1], "density": [1]}},
        "burn_in": 0,
    }
    figure = draw("ergodic", summary, {"chains": {"t": [0, 1], "a:0": [0, 1]}})
    assert figure.axes[1].get_title().startswith(f"mean {text}")
