"""A pickled result's mesh has its regions."""

import pickle

import numpy as np
import pytest

import dolfinx_tamed as tamed


@pytest.mark.mpi
def test_regions_come_back_with_a_field(write):
    deck = "*Node\n1,0\n2,1\n3,3\n*Element, type=T2D2\n1,2,3\n2,1,2\n*Elset, elset=a\n2\n"
    domain = tamed.read_mesh(write("a.inp", deck), refine=3)
    result = tamed.solve(tamed.Problem(domain, tamed.Equation(0)), tamed.TamedEuler(dt=0.1), 0.1)
    back = pickle.loads(pickle.dumps(result)).u.function_space.mesh
    middles = back.geometry.x[back.geometry.dofmaps[0], 0].mean(axis=1)
    assert np.array_equal(back.regions["a"], middles < 1)
