"""Files that would pass for other data, and ordinary ones that are much like them."""

import numpy as np
import pytest
import pyvista as pv
from PIL import Image

import dolfinx_tamed as tamed
from starting import first
from support import box

S = np.linspace(0, 1, 21)
RANDOM = np.random.default_rng(0)
ORDER, NOISE = RANDOM.permutation(21), RANDOM.normal(size=21)
ROD, SQUARE = box(20), box(1, 1)


@pytest.fixture
def saved(tmp_path):
    def saved(*columns, above="", fmt="%.12g"):
        path = tmp_path / "u0.csv"
        np.savetxt(path, np.transpose(columns), fmt, ",", header=above, comments="")
        return path

    return saved


def along(path, **keys):
    x, values = first(ROD, path, **keys)
    return values[x[0].argsort()]


@pytest.mark.parametrize(
    ("above", "values", "fmt"),
    [
        ("21", np.sin(S), "%g"),
        ("20", 300 + S, "%g"),
        ("21\n0.05", 0.01 * S, "%g"),
        ("2.1e1", np.sin(S), "%e"),
        ("21", 21 + S, "%.3f"),
        ("21", 20 + NOISE, "%g"),
        ("21", 0.5 + 0 * S, "%g"),
        ("21", 60 * np.sin(np.pi * S), "%g"),
        ("21", S > 0.5, "%d"),
        ("u\n21", np.sin(S), "%g"),
        ("0", 0.31 + S / 7, "%g"),
    ],
)
def test_a_first_line_that_is_no_value(saved, above, values, fmt):
    path = saved(values, above=above, fmt=fmt)
    with pytest.warns(tamed.TamedWarning, match="may be (a count|the name that pandas)"):
        along(path)
    assert along(path, coordinates=[])[0] == float(above.lstrip("u\n").split()[0])


@pytest.mark.parametrize("fmt", ["%.12g", "%.18e"])
def test_a_first_value_may_equal_the_count(saved, fmt):
    for shape in 1 - S, np.exp(-3 * S), np.exp(-40 * S), S == 0, 1 - np.sqrt(S), 1 + 0 * S:
        for values in 20.0 * shape, 20.0 * (1 - shape):
            np.testing.assert_allclose(along(saved(values, fmt=fmt)), values, atol=1e-9)


@pytest.mark.parametrize("x", [S, S**2, 1e3 * S, 7 * S, S[::-1], S[ORDER], (S + 0.025) / 1.05])
def test_a_profile_is_no_array_of_two_columns(saved, x):
    for u in np.cos(5 * x / x.max()), 300 + 5 * x / x.max():
        with pytest.raises(tamed.InputError, match="positions and values along a line"):
            first(SQUARE, saved(x, u))
        for array in np.c_[x, u], np.array([x, u]):
            with pytest.warns(tamed.TamedWarning, match="positions and values along a line"):
                first(SQUARE, array)
        assert set(first(SQUARE, np.c_[x, u], coordinates=[])[1]) == {*x[[0, -1]], *u[[0, -1]]}


def test_an_array_may_have_two_columns(saved):
    wave, noise = np.sin(6 * S), np.random.default_rng(1).random((2, 21))
    sides = (S, S), (S, S + 1), (0 * S, S), (wave, -wave), (300 + S, 310 + 2 * S), (NOISE, NOISE)
    sides += (np.exp(-5 * S), 2 * np.exp(-5 * S)), (1 - S, S - 1)
    for a, b in *sides, noise, (wave, np.cos(6 * S)), (S > 0.3, S > 0.6), (0 * S, 1 + 0 * S):
        assert first(SQUARE, saved(a, b))[1].sum() == pytest.approx(np.sum([a, b], 0)[::20].sum())


@pytest.mark.parametrize(
    ("name", "x"),
    [(name, x) for name in ("t", "q", "a") for x in (S**2, S[::-1], S[ORDER], 3 * S**2)]
    + [("c", S[ORDER]), ("Ort", 3 * S[ORDER]), ("Ort", 1.7 * S[ORDER] ** 2 - 0.3)],
)
def test_positions_under_any_name_are_not_dropped(saved, name, x):
    path = saved(x, 300 + 5 * x, above=f"{name},u")
    with pytest.warns(tamed.TamedWarning, match=f'"{name}", from .* may hold the positions'):
        along(path, field="u")
    found = along(path, field="u", coordinates=name, length_unit=1)
    np.testing.assert_allclose(found, 300 + 5 * S)


def test_other_fields_are_no_positions(saved):
    front, mixed = (1 + np.tanh(8 * S - 4)) / 2, 0.5 + NOISE / 20
    wave = np.sin(6 * S)
    for above, other, u in [
        ("a,u", front, 1 - front),
        ("a,u", front, wave),
        ("q,u", np.exp(-20 * S), wave),
        ("T,u", S**2, front),
        ("q,u", 40 + S**2, front),
        ("Fe,u", mixed, 1 - mixed),
        ("Fe,u", mixed[ORDER], mixed),
        ("v,u", NOISE**3, NOISE),
        ("p,u", NOISE, front),
    ]:
        np.testing.assert_allclose(along(saved(other, u, above=above), field="u"), u, atol=1e-11)


def test_x_may_be_a_mole_fraction(saved):
    path = saved(S, 1 - S**2, above="depth,x")
    with pytest.warns(tamed.TamedWarning, match=r'Give coordinates = \["depth"\]'):
        along(path)
    np.testing.assert_allclose(along(path, coordinates="depth"), 1 - S**2, atol=1e-11)


def test_coordinates_that_count_pixels(saved, tmp_path):
    image = pv.ImageData(dimensions=(17, 17, 1))
    i, j, _ = image.points.T
    image["u"] = i + 2 * j
    image.save(tmp_path / "u.vti")
    part = box(2, 2, upper=4)
    for path in tmp_path / "u.vti", saved(i, j, i + 2 * j, above="x,y,u"):
        with pytest.warns(tamed.TamedWarning, match=r"count pixels\. Give length_unit = 0\.25,"):
            first(part, path)
        for unit in 0.25, 1:
            x, values = first(part, path, length_unit=unit)
            np.testing.assert_allclose(values, (x[0] + 2 * x[1]) / unit, atol=1e-11)
        assert first(box(2, 2, upper=16), path)[1].max() == 48
    with pytest.warns(tamed.TamedWarning, match="count pixels"):
        first(ROD, saved(range(4), [5, 7, 6, 8], above="x,u"))
    for kept, start in (i >= 0, 0.5), (i + j < 24, 0):
        with pytest.warns(tamed.TamedWarning, match="count pixels"):
            first(part, saved(i[kept] + start, j[kept] + start, i[kept], above="x,y,u"))


@pytest.mark.parametrize("gap", ["\n", "# t = 1\n"])
def test_frames_in_one_file(tmp_path, gap):
    (path := tmp_path / "u0.txt").write_text(gap.join(["5 7 6\n4 9 8\n"] * 3))
    with pytest.warns(tamed.TamedWarning, match="3 blocks of 2"):
        first(SQUARE, path)
    path.write_text(gap.join(["5 7 6\n"] * 3))
    assert set(first(SQUARE, path)[1]) == {5, 6}
    with (path := tmp_path / "u0.npy").open("wb") as file:
        for frame in S, 2 * S:
            np.save(file, frame)
    with pytest.raises(tamed.InputError, match="several arrays"):
        along(path)


def test_a_last_number_that_is_cut_short(saved):
    text = (path := saved(S, 1e-5 * (1 + S), above="x,u", fmt="%.6e")).read_text()
    for lost in 2, 5, 10:
        path.write_text(text[:-lost])
        with pytest.warns(tamed.TamedWarning, match="may be cut short"):
            along(path)
    path.write_text(text[:-1])
    assert along(path)[-1] == 2e-5


def test_decimal_commas_make_no_second_column(saved):
    path = saved(0.3 + S / 7, fmt="%.4f")
    path.write_text(path.read_text().replace(".", ","))
    with pytest.warns(tamed.TamedWarning, match="one column with decimal commas"):
        first(SQUARE, path)


@pytest.mark.parametrize(("top", "kind", "end"), [(1, "u1", 509), (3855, "u2", 33)])
def test_an_image_that_is_nearly_black(tmp_path, top, kind, end):
    Image.fromarray(top * np.eye(2, dtype=kind)).save(path := tmp_path / "u.png")
    with pytest.warns(tamed.TamedWarning, match=rf"give range = \[-1, {end}\]"):
        first(SQUARE, path, range=[-1, 1])
    assert np.unique(first(SQUARE, path, range=[-1, end])[1]) == pytest.approx([-1, 1])
