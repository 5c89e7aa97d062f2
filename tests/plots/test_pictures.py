from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import fem
from matplotlib.figure import Figure
from PIL import Image

import dolfinx_tamed as tamed
from dolfinx_tamed.cli.main import main
from dolfinx_tamed.io.fields import FieldFile
from dolfinx_tamed.io.output import clear
from dolfinx_tamed.plots.colour_bar import add_bar
from dolfinx_tamed.plots.colour_scale import ColourScale
from dolfinx_tamed.plots.field_file import OpenFile
from dolfinx_tamed.plots.fields import animate, still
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


def figure_of(source):
    with OpenFile(source) as file:
        return still({"u": Frames(file)}, "{}", 60)


@pytest.mark.parametrize("dim", [2, 3])
def test_no_scale_changes_a_picture(series, dim):
    def pixels(*scales):
        images = [axes.images[0].get_array() for axes in figure_of(series(dim, *scales)).axes]
        return np.vstack([image.reshape(-1, 3) for image in images]).astype(float)

    usual = pixels()
    assert len(np.unique(usual, axis=0)) > 100
    for scales in [(5.4e6, 4, 300, 1e-5), (0, 1e-9, 2e-30, 1e-30), (0, 1e9, 2e60, 1e60)]:
        assert np.mean(abs(pixels(*scales) - usual) > 4) < 1e-3


def test_a_curve_fills_its_axes_at_any_scale(series):
    for scales in [(5.4e6, 4, 300, 1e-5), (0, 1e-9, 0, 1e-30)]:
        (axes,) = figure_of(series(1, *scales)).axes
        x = axes.transLimits.transform(axes.lines[0].get_xydata())
        np.testing.assert_allclose([x.min(0), x.max(0)], [[0, 1 / 22], [1, 21 / 22]], atol=1e-5)


@pytest.mark.parametrize(
    ("scales", "expected"),
    [
        ((5.4e6, 1, 300.00002, 0), ["", "The slice z = 5400000.5\nu = 300.00002 everywhere"]),
        ((0, 3e-9, 0, 1e-30), ["The surface u = 0", "The slice z = 1.5e-09"]),
    ],
)
def test_titles_keep_their_digits(series, scales, expected):
    assert [axes.get_title() for axes in figure_of(series(3, *scales)).axes] == expected


def ticks_of(axis):
    low, high = axis.get_view_interval()
    texts = [t.get_text() for t in axis.get_ticklabels()]
    return [text for text, x in zip(texts, axis.get_ticklocs(), strict=True) if low <= x <= high]


def test_a_flat_field_is_where_its_axes_say_in_the_colours_of_its_bar(tmp_path):
    V = fem.functionspace(box(4, 4, upper=[4e-9, 2e-9]), ("Lagrange", 1))
    (u := fem.Function(V)).interpolate(lambda x: 300 + 0.01 * (x[0] - 2 * x[1]) / 4e-9)
    FieldFile(tmp_path / "u.vtkhdf", u).write(0)
    (axes,) = figure_of(tmp_path / "u.vtkhdf").axes
    (bar,), (image,) = axes.child_axes, axes.images
    assert (axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel()) == ("x / 10⁻⁹", "y / 10⁻⁹", "u")
    assert ticks_of(axes.yaxis) == ["0.0", "0.5", "1.0", "1.5", "2.0"]
    assert ticks_of(bar.yaxis) == ["299.990", "299.995", "300.000", "300.005", "300.010"]
    shades = next(c for c in bar.collections if c.get_array() is not None)
    for x, y in (1, 1.5), (3.5, 0.25), (2, 1):
        event = SimpleNamespace(**dict(zip("xy", axes.transData.transform((x, y)), strict=True)))
        expected = shades.to_rgba(300 + 0.01 * (x - 2 * y) / 4, bytes=True)[:3]
        np.testing.assert_allclose(image.get_cursor_data(event), np.array(expected, float), atol=4)


@pytest.mark.parametrize(
    ("low", "high", "label", "ticks"),
    [
        (0.2, 0.9, "u", "0.2 0.3 0.4 0.5 0.6 0.7 0.8 0.9"),
        (-0.998, 0.997, "u", "−1.0 −0.5 0.0 0.5 1.0"),
        (0.04, 0.96, "u", "0.2 0.4 0.6 0.8"),
        (300, 300.00001, "(u − 300) / 10⁻⁶", "0 2 4 6 8 10"),
        (-273.150001, -273.15, "(u + 273.15) / 10⁻⁶", "−1.0 −0.8 −0.6 −0.4 −0.2 0.0"),
        (5.4e6, 5.4e6 + 4, "u − 5400000", "0 1 2 3 4"),
        (1e-30, 1.001e-30, "u / 10⁻³⁰", "1.0000 1.0002 1.0004 1.0006 1.0008 1.0010"),
        (-1e308, 1e308, "u / 10³⁰⁶", "−100 −50 0 50 100"),
    ],
)
def test_a_colour_bar_has_round_ticks(low, high, label, ticks):
    bar = add_bar(Figure().add_subplot(), "u", ColourScale.between(low, high), (2, 2))
    assert (bar.get_ylabel(), ticks_of(bar.yaxis)) == (label, ticks.split())


@pytest.mark.parametrize(
    ("low", "high", "ends"), [(0.2, 0.9, (-1, 1)), (-0.05, 1, (-1, 1)), (-0.5, 1, (-0.5, 1))]
)
def test_colours_part_at_zero_only_if_both_signs_matter(low, high, ends):
    assert ColourScale.between(low, high).unit(np.array([low, high])) == pytest.approx(ends)


@pytest.mark.parametrize(
    ("highs", "high", "passed"),
    [
        ([1e3, 2, 1], 2, True),
        ([5, 2, 1], 5, False),
        ([1, 2, 1e3], 1e3, False),
        ([9, 0, 0], 9, False),
    ],
)
def test_only_a_huge_start_is_off_the_scale(highs, high, passed):
    colours = ColourScale.of_frames([0, 1, 2], [[0, end] for end in highs])
    assert (colours.high, colours.passed) == (high, (False, passed))


def test_an_animation_ends_as_the_still(series, tmp_path):
    with OpenFile(series(2)) as file:
        fields = {"u": Frames(file)}
        (path,) = animate(fields, "{}", tmp_path / "u.gif")
        still(fields, "{}", 100).savefig(tmp_path / "u.png")
    with Image.open(path) as moving, Image.open(tmp_path / "u.png") as last:
        moving.seek(1)
        change = np.array(moving.convert("RGB"), float) - np.array(last.convert("RGB"))
    assert np.mean(abs(change) > 40) < 1e-3  # a GIF has few colours


def test_vector_files_have_text_around_a_raster_and_are_ours_to_clear(series, tmp_path):
    series(1)
    assert main(["plot", str(tmp_path), "--format", "pdf"]) == 0
    content = (tmp_path / "space_time.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Subtype /Image" in content and b"/Type3" not in content
    series(2)
    assert tamed.plot(tmp_path, format="svg") == [tmp_path / "field.svg"]
    content = (tmp_path / "field.svg").read_text()
    assert "<!-- t = 1 -->" in content and content.count("<image") == 2  # the field and its bar
    (own := tmp_path / "convergence.pdf").write_text("%PDF from convergence.tex")
    clear(tmp_path)
    assert list(tmp_path.glob("[!.]*")) == [own]
    with pytest.raises(tamed.InputError, match='"eps": choose from png, pdf, svg'):
        tamed.plot(tmp_path, format="eps")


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
