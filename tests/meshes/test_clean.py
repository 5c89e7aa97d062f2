import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_tamed.meshes.clean import clean
from dolfinx_tamed.meshes.geometry import signed_volumes
from dolfinx_tamed.meshes.readers.raw import Fault, RawMesh
from dolfinx_tamed.meshes.rows import keys

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(x, y, z) for z in (0, 1) for x, y in SQUARE]


def raw_mesh(points, **cells):
    raw = RawMesh(np.array(points, dtype=float))
    for kind, rows in cells.items():
        raw.add(kind, rows)
    return raw


def measure(mesh):
    return np.abs(signed_volumes(mesh.points, mesh.cells)).sum()


def outer_facets(mesh):
    facets = [f for cell in np.sort(mesh.cells) for f in itertools.combinations(cell, 3)]
    rows, counts = np.unique(facets, axis=0, return_counts=True)
    return {tuple(row) for row in rows[counts == 1]}


@settings(max_examples=30)
@given(st.permutations(range(27)), st.lists(st.booleans(), min_size=4, max_size=4), st.booleans())
def test_splits_conform_however_the_nodes_are_numbered(order, prism_columns, mirror):
    number = np.reshape(order, (3, 3, 3))
    points = np.empty((27, 3))
    points[number.ravel()] = list(np.ndindex(3, 3, 3))
    points[number[1, 1, 1]] += (0.1, -0.15, 0.2)
    raw = raw_mesh(points * (-1 if mirror else 1))
    for i, j, k in np.ndindex(2, 2, 2):
        cell = np.array([number[i + x, j + y, k + z] for x, y, z in CUBE])
        if prism_columns[2 * i + j]:
            raw.add("prism", cell[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]])
        else:
            raw.add("hexahedron", [cell])
        if i == 0:
            raw.add("quadrilateral", [cell[[0, 3, 7, 4]]], ["faces"])
    raw.node_sets["nodes"] = number[0].ravel()
    mesh = clean(raw)
    assert (len(mesh.cells), measure(mesh)) == (48, pytest.approx(8))
    assert len(outer_facets(mesh)) == 48
    faces, nodes = ({tuple(f) for f in np.sort(mesh.groups[n])} for n in ("faces", "nodes"))
    assert len(faces) == 8
    assert faces == nodes <= outer_facets(mesh)


@given(st.lists(st.tuples(*[st.sampled_from([0, 1, 2, 2**31 - 1, 2**31])] * 4), min_size=1))
def test_keys_are_equal_only_for_the_same_vertices(rows):
    codes = keys(np.array(rows))
    assert (codes[:, None] == codes).tolist() == [
        [sorted(a) == sorted(b) for b in rows] for a in rows
    ]


@pytest.mark.parametrize(
    ("points", "cells", "count", "expected"),
    [
        (CUBE, {"pyramid": [[0, 1, 2, 3, 4]]}, 2, 1 / 3),
        (CUBE, {"pyramid": [[4, 5, 6, 7, 0]]}, 2, 1 / 3),
        (CUBE, {"hexahedron": [[0, 1, 2, 2, 4, 5, 6, 6]]}, 3, 1 / 2),
        (SQUARE, {"quadrilateral": [[0, 1, 2, 2]]}, 1, 1 / 2),
        (SQUARE, {"quadrilateral": [[0, 1, 2, 3], [1, 2, 3, 0]]}, 2, 1),
        ([(0, 0), (2, 1), (4, 0), (2, 3)], {"quadrilateral": [[0, 1, 2, 3]]}, 2, 4),
        ([(0, 0), (1, 0), (2, 0), (1, 1)], {"quadrilateral": [[0, 1, 2, 3]]}, 2, 1),
        ([(0, 0), (1e-9, 0), (0, 1e-15), (np.nan, 0)], {"triangle": [[0, 1, 2]]}, 1, 5e-25),
    ],
)
def test_odd_but_sound_cells(points, cells, count, expected):
    mesh = clean(raw_mesh(points, **cells))
    assert (len(mesh.cells), measure(mesh)) == (count, pytest.approx(expected, abs=0, rel=1e-12))


def test_a_group_holds_only_facets_of_the_mesh():
    raw = raw_mesh([*SQUARE, (5, 5)], triangle=[[0, 1, 2], [0, 2, 3]])
    raw.add("line", [[0, 2], [1, 3], [2, 4]], ["inner"])
    raw.add("line", [[3, 4]], ["stray"])
    assert {name: rows.tolist() for name, rows in clean(raw).groups.items()} == {"inner": [[0, 2]]}


def test_three_corners_do_not_select_half_a_face():
    raw = raw_mesh(CUBE, hexahedron=[range(8)])
    raw.node_sets["corner"] = np.array([0, 1, 2])
    assert clean(raw).groups == {}


def test_coincident_nodes_are_reported():
    mesh = clean(raw_mesh([*SQUARE, (0, 1e-13), (1, 1)], triangle=[[0, 1, 2], [4, 5, 3]]))
    assert mesh.notes[0].startswith("4 nodes are coincident, the first at (0, 0).")


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, {"point": [[0]]}, "no cells"),
        (SQUARE, {"triangle": [[0, 1, 4]]}, "a node that the file does not have"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 3, 3]]}, r"no volume \(1 of 2\)"),
        ([(0.1, 0.3), (0.2, 0.6), (0.3, 0.9)], {"triangle": [[0, 1, 2]]}, "no volume"),
        (CUBE, {"tetrahedron": [[0, 1, 2, 3]]}, "no volume"),
        ([(0, 0), (1, 0), (0, np.inf)], {"triangle": [[0, 1, 2]]}, "not finite"),
        (SQUARE, {"quadrilateral": [[0, 1, 3, 2]]}, "too twisted"),
        (SQUARE, {"line": [[0, 1], [1, 2]]}, "add a Physical Surface"),
        (CUBE, {"triangle": [[0, 1, 2], [0, 1, 5]]}, "add a Physical Volume"),
        ([*SQUARE, (0, -1)], {"triangle": [[0, 1, 2], [0, 1, 3], [0, 1, 4]]}, "cells overlap"),
    ],
)
def test_faults_are_named(points, cells, cause):
    with pytest.raises(Fault, match=cause):
        clean(raw_mesh(points, **cells))
