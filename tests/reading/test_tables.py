"""Tables as other programs write them. Any warning that is not asked for fails a test."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from starting import assert_is_warmth, first, warmth
from support import box

SIDE, END = np.linspace(0, 2, 9), np.linspace(0, 1, 5)
X, Y = (a.ravel() for a in np.meshgrid(SIDE, END, indexing="ij"))
T, ZERO, ID = warmth(X, Y), 0 * X, 100 + np.arange(len(X))
ARRAY = T.reshape(9, 5)
UNEVEN = np.array([0, 0.05, 0.1, 0.2, 0.5, 1, 2])
A, B, C = np.c_[np.random.default_rng(0).random((3, 200)) * [[2], [1], [1]], [X, Y, ZERO]]
COMSOL = '% Model,plate.mph\n% Date,"Mar 3 2024, 10:15"\n% Dimension,2\n% Length unit,m\n'


def table(header, *columns, delimiter=",", end=""):
    rows = (delimiter.join(f"{v:.15g}" for v in row) + end for row in zip(*columns, strict=True))
    return "\n".join([header, *rows, ""]).lstrip("\n")


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (path := tmp_path / "u0.csv").write_text(text, encoding="utf-8")
        return path

    return saved


PLATES = {
    "ParaView": table('"T","Points:0","Points:1","Points:2"', T, X, Y, ZERO),
    "ParaView's slice": table(
        '"Time","T","Points:0","Points:1","Points:2"', ZERO, T, X, 3 + ZERO, Y
    ),
    "ParaView's sheet": table("Point ID,Points_0,Points_1,Points_Magnitude,T", ID, X, Y, X + Y, T),
    "Fluent": table("nodenumber, x-coordinate, y-coordinate, temperature", ID, X, Y, T),
    "Ansys": table("X Location (m)\tY Location (m)\tTemperature (°C)", X, Y, T, delimiter="\t"),
    "centres": table("id,xc,yc,u", ID, X, Y, T),
    "COMSOL": table(COMSOL + "% x,y,T (K)", X, Y, T),
    "COMSOL's text": table("% Dimension: 2\n% X    Y    T (K) @ t=1, k=2", X, Y, T, delimiter=" "),
    "Tecplot": table('VARIABLES = "X", "Y", "T"\nZONE I=9, J=5, F=POINT', X, Y, T, delimiter=" "),
    "pandas": table(",x,y,T", ID[::-1], X, Y, T),
    "empty last column": table("x,y,T,error", X, Y, T, end=","),
    "empty under a comment": table("# x,y,T,error", X, Y, T, end=","),
    "COMSOL's sweep": table(COMSOL + "% x,y,T (K) @ t=0, k=1", X, Y, T),
    "COMSOL's, quoted": table('"% Dimension","2"\n"% x","y","T (K)"', X, Y, T),
    "empty nameless column": table("x,y,T,", X, Y, T, end=","),
    "empty notes": table("a,b,c,d,e,Notes", *ARRAY.T, end=","),
    "scattered": table("x,y,T", A, B, warmth(A, B)),
    "heights": table("x,y,z,T", X, Y, X * Y, T),
    "wider": table("x,y,T", 3 * X - 1, 3 * Y - 1, warmth(3 * X - 1, 3 * Y - 1)),
    "a title of five words": table("Initial temperature of the plate", *ARRAY.T, delimiter=" "),
    "a comment of five words": table("# rows x, columns y, kelvin", *ARRAY.T, delimiter=" "),
    "labelled columns": table("y=0,y=0.25,y=0.5,y=0.75,y=1", *ARRAY.T),
}


@pytest.mark.parametrize("name", PLATES)
def test_a_plate(saved, name):
    assert_is_warmth(saved(PLATES[name]))


RODS = {
    "uneven": (table("x_m,T", UNEVEN, warmth(UNEVEN)), {"field": "T"}),
    "depth": (table("depth,T", UNEVEN, warmth(UNEVEN)), {"field": "T"}),
    "falling": (table("position,T", SIDE[::-1], warmth(SIDE[::-1])), {"field": "T"}),
    "named": (table("Tiefe,T", UNEVEN, warmth(UNEVEN)), {"coordinates": "Tiefe"}),
    "millimetres": (table("x (mm),T", 1e3 * UNEVEN, warmth(UNEVEN)), {"length_unit": 1e-3}),
    "another field": (table("c,T", SIDE**2 / 2, warmth(SIDE)), {"field": "T"}),
    "ImageJ": (table("Distance_(pixels),Gray", range(9), warmth(SIDE)), {"field": "Gray"}),
    "empty last column": (table("T,comment", warmth(SIDE), end=","), {}),
    "empty errors": (table("T,error", warmth(SIDE), end=","), {}),
    "ParaView's line": (
        table(
            "T,vtkValidPointMask,arc_length,Points:0,Points:1,Points:2",
            *([*warmth(UNEVEN), np.nan], [1] * 7 + [0], [*UNEVEN, 3]),
            *([0.5] * 8, [*UNEVEN, 3], [0] * 8),
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", RODS)
def test_a_rod(saved, name):
    text, keys = RODS[name]
    assert_is_warmth(saved(text), dim=1, **keys)


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        (table("% r,z,T (K)", X, Y, T), "does not name both x", {"coordinates": ["r", "z"]}),
        (table("x,y,z", X, Y, T), 'give field = "z"', {"field": "z"}),
        (table("x,y,T", 1e3 * X, 1e3 * Y, T), "length_unit = 0.001", {"length_unit": 1e-3}),
        (table("x,y,T", 1e3 * A, 1e3 * B, warmth(A, B)), "= 0.001", {"length_unit": 1e-3}),
        (table("x,y,T", X / 1e9, Y / 1e9, T), "length_unit = 1000000000", {"length_unit": 1e9}),
        (table("x,y,z,T", A, B, C, warmth(A, B)), '"z" varies too', {"coordinates": ["x", "y"]}),
        (table("% X,Y,T @ t=0,T @ t=1", X, Y, ZERO, T), "Choose one", {"field": "T @ t=1"}),
    ],
    ids=range(7),
)
def test_the_remedy_of_a_refusal_works(saved, text, cause, remedy):
    with pytest.raises(tamed.InputError, match=cause):
        assert_is_warmth(saved(text))
    assert_is_warmth(saved(text), **remedy)


@pytest.mark.parametrize(
    ("dim", "text", "cause"),
    [
        (2, table(",y=0,y=0.25,y=0.5,y=0.75,y=1", SIDE, *ARRAY.T), "first column labels the rows"),
        (2, table("x,0.0,0.25,0.5,0.75,1.0", SIDE, *ARRAY.T), "look like labels"),
        (2, table("0,0,0.25,0.5,0.75,1", SIDE, *ARRAY.T), "row and column look like coordinates"),
        (2, table("X0,X1,X2,X3,X4", *ARRAY.T), "along a rising y"),
        (2, table('"T","p"', T, 2 * T), "does not name both x and y"),
        (2, table("", T, X, Y), "columns 2 and 3, of 3, look like the coordinates"),
        (2, table("", 1.7 * A - 0.3, 3 * B - 1, warmth(A, B)), "look like a list of points"),
        (2, table("", np.sort(A) - 1, 3 * B, warmth(A, B)), "look like a list of points"),
        (2, table("y0,y1,y2,y3,y4,y5", *ARRAY.T, end=","), 'column "y5" is empty'),
        (2, "% Grid\n0 2\n0 1\n% Data\n1 2\n3 4\n", "Spreadsheet format"),
        (2, "x,y,T\n,0,1\n0,1,2\n2,0,3\n2,1,4\n", "line 2, an empty cell"),
        (1, table("depth,T", UNEVEN, end=","), "empty"),
        (1, table("x,y,T", A, B, warmth(A, B)), '"y" varies too'),
        (1, table("T,Points:0,Points:1", warmth(SIDE), SIDE, SIDE / 3), "varies too"),
        (1, table("x,T", [0, 2, 0, 2], [1, 2, 3, 4]), r"several values at \(0\)"),
    ],
    ids=range(15),
)
def test_what_is_no_field_is_refused(saved, dim, text, cause):
    with pytest.raises(tamed.InputError, match=cause):
        assert_is_warmth(saved(text), dim)


def test_a_column_that_may_hold_the_positions_is_not_dropped(saved):
    with pytest.raises(tamed.InputError, match=r'coordinates = \["Tiefe"\].*coordinates = \[\]'):
        first(box(4, upper=2), saved(table("T,Tiefe", warmth(SIDE), SIDE**2 / 2)), field="T")
    assert_is_warmth(
        saved(table("T,Tiefe", warmth(SIDE), SIDE**2 / 2)), 1, field="T", coordinates=[]
    )
    with pytest.warns(tamed.TamedWarning, match='"Tiefe", from 0 to 0.8, may hold the positions'):
        first(box(4, upper=2), saved(table("Tiefe,T", 0.4 * UNEVEN, warmth(UNEVEN))), field="T")


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (table("", SIDE, *ARRAY.T), "first column looks like coordinates"),
        (table("x,y,T", 10 * X, 10 * Y, T), r"length_unit = 0\.1"),
        (table("x (mm),y (m),T", 1e3 * X, Y, T), "x may be in another unit"),
    ],
    ids=range(3),
)
def test_what_may_be_meant_draws_a_warning(saved, text, doubt):
    with pytest.warns(tamed.TamedWarning, match=doubt):
        first(box(2, 2, upper=[2, 1]), saved(text))


def test_an_array_whose_last_column_may_be_lost(saved):
    path = saved(table("", *ARRAY.T, end=","))
    with pytest.warns(tamed.TamedWarning, match="a last column may be missing. The 5 before"):
        assert_is_warmth(path)
    assert_is_warmth(path, coordinates=[])


def test_a_list_of_points_is_no_array(tmp_path):
    for points in np.c_[X, Y, T], np.array([X, Y, T]):
        np.save(path := tmp_path / "u0.npy", points)
        with pytest.raises(tamed.InputError, match="look like the coordinates of points"):
            first(box(2, 2), path)
        x, values = first(box(1, 1), path, coordinates=[])
        assert values[x.sum(axis=0) == 2] == [T[-1]]


@pytest.mark.parametrize("shape", [(5, 5), (9, 5), (33, 33), (101, 5), (4, 60), (40, 3), (65, 6)])
def test_ordinary_arrays_draw_no_alarm(shape):
    x, y = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    noise, square = np.random.default_rng(0).normal(size=shape), box(1, 1)
    smooth = x, y, x + y, x * np.exp(-30 * y), x * (y == 0), x ** (1 + 5 * y)
    for array in *smooth, y + noise / 100, noise > 0:
        places, values = first(square, array)
        np.testing.assert_array_equal(values, array[tuple(-places[:2].round().astype(int))])


def test_scattered_points_do_not_bridge_a_hole(saved):
    x, y = np.random.default_rng(0).random((2, 4000)) * [[2.2], [1.2]] - 0.1
    x, y = np.array([x, y])[:, np.hypot(x - 1, y - 0.5) > 0.35]
    with pytest.raises(tamed.InputError, match=r"\(1, 0\.5\) is well outside"):
        first(box(2, 2, upper=[2, 1]), saved(table("x,y,T", x, y, x)))


@pytest.mark.mpi
def test_tables_on_any_ranks(folder, comm):
    path = folder / f"{comm.bcast(MPI.COMM_WORLD.rank)}.csv"
    for name in "scattered", "COMSOL":
        comm.barrier()
        if comm.rank == 0:
            path.write_text(PLATES[name])
        assert_is_warmth(path, comm=comm)
        x, values = first(box(1, 1, comm=comm), path, length_unit=1)
        np.testing.assert_allclose(values, warmth(*x))
