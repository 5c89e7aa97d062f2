"""Initial data from arrays, tables and images."""

import tracemalloc

import numpy as np
import pytest
from dolfinx import fem
from PIL import Image

import dolfinx_tamed as tamed
from support import box

STILL = tamed.Equation(0, 0)
X, Y = np.meshgrid(np.linspace(0, 2, 5), np.linspace(0, 1, 4), indexing="ij")
U = 0.5 + X - 3 * Y + X * Y


def first(domain, initial, assembly="nodal", refine=False, **options):
    """The coordinates of the degrees of freedom, and the first state there."""
    problem = tamed.Problem(domain, STILL, None, initial, boundary="neumann", **options)
    problem = problem.refined() if refine else problem
    with tamed.Stepper(problem, tamed.TamedEuler(0.1, assembly=assembly)) as stepper:
        return problem.V.tabulate_dof_coordinates().T, stepper.u.x.array.copy()


def assert_is_u(initial, **options):
    (x, y, _), values = first(box(3, 5, upper=[2, 1]), initial, **options)
    np.testing.assert_allclose(values, 0.5 + x - 3 * y + x * y, atol=1e-11)


def test_an_array_has_x_first_and_its_ends_on_the_edges(tmp_path):
    np.save(path := tmp_path / "u0.npy", np.asfortranarray(U))
    for given in (U, path, {"file": str(path)}):
        assert_is_u(given)
    assert_is_u(path, assembly="quadrature", degree=2, refine=True)


def test_a_finer_mesh_shows_more_of_an_array_to_the_bit():
    array = 300 + 1e-5 * np.random.default_rng(0).normal(size=(5, 3, 7))
    domain = box(2, 1, 3, lower=[1e-9] * 3, upper=[4e-9] * 3)
    x, values = first(domain, array, refine=True)
    index = np.rint((x.T - 1e-9) / 3e-9 * [4, 2, 6]).astype(int)
    np.testing.assert_array_equal(values, array[tuple(index.T)])


@pytest.mark.parametrize(
    ("at", "expected"), [("centres", [1, 1, 2, 3, 3]), ("periodic", [1, 2, 3, 2, 1])]
)
def test_values_may_sit_elsewhere(at, expected):
    x, values = first(box(4), {"file": np.array([1, 3]), "at": at})
    np.testing.assert_array_equal(values[np.argsort(x[0])], expected)


def test_a_large_array_stays_on_disk(tmp_path):
    array = np.lib.format.open_memmap(tmp_path / "u.npy", "w+", float, (3000, 2000))
    array[-1, 0] = 7
    tracemalloc.start()
    problem = tamed.Problem(box(2, 2), STILL, None, tmp_path / "u.npy", boundary="neumann")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 3
    with tamed.Stepper(problem, tamed.TamedEuler(0.1)) as stepper:
        assert stepper.u.x.array.sum() == 7


@pytest.mark.parametrize("kind", ["grey", "16 bits", "colour", "turned"])
def test_an_image_stands_as_in_a_viewer(tmp_path, kind):
    rows, exif = np.array([[0, 51, 102], [153, 204, 255]], np.uint8), Image.Exif()
    image = Image.fromarray(rows.astype(np.uint16) * 257 if kind == "16 bits" else rows)
    if kind == "turned":
        image, exif[274] = image.transpose(Image.Transpose.ROTATE_90), 6
    (image.convert("RGBA") if kind == "colour" else image).save(tmp_path / "u.png", exif=exif)
    x, values = first(box(6, 4, upper=[3, 2]), {"file": tmp_path / "u.png", "range": [-1, 4]})
    for point, value in {(0, 2): -1, (2.5, 1.5): 1, (0.5, 0.5): 2, (3, 0): 4, (1, 1): 1}.items():
        assert values[np.hypot(*(x[:2].T - point).T) < 1e-9] == pytest.approx([value])


def text_of(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


POINTS = np.c_[Y.ravel(), U.ravel(), X.ravel()][np.random.default_rng(0).permutation(U.size)]
SPELLINGS = {
    "plain": text_of(U).encode(),
    "Excel": text_of(U, end="\r\n").encode("utf-8-sig"),
    "German": (text_of(U, ";").replace(".", ",") + ";;;\n\n").encode(),
    "tabs": text_of(U, "\t", "\t\r\n").encode("utf-16"),
    "spaces": ("# from savetxt\n" + text_of(U, "  ")).encode(),
    "header": ("Température, run 3\n\na,b,c,d\n" + text_of(U, ", ")).encode("cp1252"),
    "pandas": (",0,1,2,3\n" + text_of([k, *row] for k, row in enumerate(U))).encode(),
    "notes": ("y,u,x,note\nm,K,m,\n" + text_of(POINTS).replace("\n", ",ok\n", 3)).encode(),
    "points": ("Y (m),T,X (m)\n" + text_of(POINTS)).encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_as_people_save_it(tmp_path, spelling):
    (path := tmp_path / "u0.csv").write_bytes(SPELLINGS[spelling])
    assert_is_u(path)


def test_one_column_with_decimal_commas_is_not_guessed(tmp_path):
    (path := tmp_path / "u0.csv").write_text("0,5\n1,25\n2,5\n")
    with pytest.raises(tamed.InputError, match='decimal = ","'):
        first(box(2), path)
    x, values = first(box(2), {"file": path, "decimal": ","})
    assert values[np.argsort(x[0])].tolist() == [0.5, 1.25, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n", "line 2 has 1 values"),
        ("NA,2\n3,4\n5,6\n", 'line 1, "NA" is not a number'),
        ("1,,2\n3,4,5\n", "line 1, an empty cell"),
        ("1,234\t2\n3\t4\n", "decimals or thousands"),
        ("1.234,5;2,5\n3;4\n", "no mark for thousands"),
        ("0,1,2,3\n" + text_of(U), "first row, 0, 1, 2, may be labels"),
        (text_of([k, *row] for k, row in enumerate(U)), "first column"),
        (text_of(POINTS[:, [2, 0, 1]]), "header like x,y,u"),
        ("y,u,x\n" + text_of(POINTS[1:]), "Give a whole grid"),
        ("y,u,x\n" + text_of(POINTS / 1000), "in the same units"),
        ("x,y,u\n0,0,\n0,1,\n2,0,\n2,1,\n", "line 2, an empty cell"),
        ("u\n\n1\n2\n", "line 2.*may be the first value"),
        ("u\nabout 3\n1\n2\n", "line 2.*may be the first value"),
        ('1\n2\n""\n', "line 3, an empty cell"),
        ("", "no row of numbers"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    (path := tmp_path / "u0.csv").write_text(text)
    with pytest.raises(tamed.InputError, match=message):
        first(box(2, 2, upper=[2, 1]), path)


def test_mistakes_name_their_remedy(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    (tmp_path / "u.png").write_text("no picture")
    first_state = fem.Function(tamed.Problem(box(2), STILL).V)
    for given, message in [
        (U[0], r"shape is \(4,\).*like u\[i, j\]"),
        (np.where(X > 1.7, np.nan, U), r"at \[4, 0\] is nan.*nan_to_num"),
        (np.ma.masked_less(U, 0), "masked"),
        (first_state.x.array, "Give the fem.Function"),
        (U + 1j, "real numbers"),
        (tmp_path / "absent.npy", "no such file.*Check the path"),
        (tmp_path / "objects.npy", "Save it again"),
        (tmp_path / "u.png", "Save it as PNG"),
        (tmp_path, "no field file"),
        ({"file": U, "range": [0, 1]}, "not a key for this array"),
        ({"path": "u0.npy"}, "name a file"),
        ("u0.npy", 'Write {file = "u0.npy"}'),
    ]:
        with pytest.raises(tamed.InputError, match=f"equation.initial.*{message}"):
            first(box(2, 2), given)


def test_a_problem_keeps_what_it_read(tmp_path):
    np.save(path := tmp_path / "u0.npy", [1.0, 1.0])
    equation = tamed.Equation("a", parameters={"a": 1})
    problem = tamed.Problem(box(2), equation, None, path, boundary="neumann")
    np.save(path, [2.0, 2.0])
    equation.parameters["a"] = 0
    assert tamed.solve(problem.refined(), tamed.TamedEuler(1), 1).u.x.array == pytest.approx(1)
    problem.initial = path
    assert tamed.solve(problem, tamed.TamedEuler(1), 1).u.x.array == pytest.approx(2)
