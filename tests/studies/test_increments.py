"""Noise out of a run, and into a `Stepper`."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import SELF, box, by_position

CASE = """
mesh = {shape = "rectangle", cells = [4, 3]}
equation = {f = 0, g = 1, kappa = 0}
boundary.default = "neumann"
noise = {basis = "matern", length = 0.9}
scheme.dt = 0.01
run = {t_end = 0.08, seed = 5, sample = 2}
output = {fields_every = 0.05, increments = true}
"""


def one_field(comm=SELF):
    equation = tamed.Equation("u - u**3", "1 + u/2")
    return tamed.Problem(box(5, 4, comm=comm), equation, tamed.QWiener(6, "9/lam"), "x*y")


def system(comm=SELF):
    fields = {
        "a": tamed.Field("-a", g=0, initial=1),
        "v": tamed.Field("v - v**3 + a", boundary="neumann"),
        "w": tamed.Field("v - w", g="v", noise="v", boundary="neumann"),
        "p": tamed.Field("w - p"),
    }
    return tamed.Problem(box(5, 4, comm=comm), tamed.System(fields), tamed.QWiener(6, "1"))


def replayed(problem, scheme):
    """The end of a path, of its increments fed to a `Stepper`, and of one with the same seed."""
    kept, owned = [], problem.V.dofmap.index_map.size_local

    def keep(t, dW):
        is_system = isinstance(dW, dict)
        kept.append(
            {k: v.x.array.copy() for k, v in dW.items()}
            if is_system
            else dW.x.array[:owned].tolist()
        )

    observer = tamed.Observer(keep, scheme.dt, increments=True)
    ends = [tamed.solve(problem, scheme, 6 * scheme.dt, seed=4, observers=[observer]).u]
    for seed, increments in (9, kept[1:]), (4, [None, kept[2], None, None, kept[5], None]):
        with tamed.Stepper(problem, scheme, seed=seed) as stepper:
            for dW in increments:
                stepper.step(dW)
        ends.append(stepper.u)
    return [np.array([*map(by_position, u.values() if isinstance(u, dict) else [u])]) for u in ends]


@pytest.mark.parametrize(
    ("make", "scheme"),
    [
        (one_field, tamed.TamedEuler(0.01)),
        (one_field, tamed.TamedMilstein(0.01, stepper="distributed")),
        (one_field, tamed.TamedStrang(0.01, assembly="spectral")),
        (system, tamed.TamedEuler(0.01)),
    ],
)
def test_saved_increments_give_the_path_again(make, scheme):
    path, *others = replayed(make(), scheme)
    assert others == [pytest.approx(path, abs=1e-7)] * 2


@pytest.mark.mpi
def test_arrays_on_a_split_mesh(comm):
    scheme = tamed.TamedEuler(0.01)
    whole = replayed(one_field(), scheme)[0]
    assert replayed(one_field(comm), scheme)[1] == pytest.approx(whole, abs=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "before", ["run.t_end=0.08", "output.fields_every=0.01", "output.format=xdmf"]
)
def test_the_file_holds_what_moved_the_field_also_after_a_resume(before, folder):
    """Here u is W itself."""
    import pyvista

    if MPI.COMM_WORLD.rank == 0:
        (folder / "case.toml").write_text(CASE)
    tamed.run_case("run", folder / "case.toml", folder / "out", [before])
    tamed.run_case("run", folder / "case.toml", folder / "out", ["run.t_end=0.17"], resume=True)
    assert not list(folder.glob("out/*.xdmf"))
    frames = {}
    for name in ("u", "dW"):
        reader = pyvista.get_reader(folder / f"out/{name}.vtkhdf")
        reader.reader.UpdateInformation()
        frames[name] = []
        for k in range(reader.reader.GetNumberOfSteps()):
            reader.reader.SetStep(k)
            frames[name].append(np.array(reader.read()[name]))
    assert len(frames["u"]) == 5 and np.ptp(frames["u"][-1]) > 0.1
    assert np.cumsum(frames["dW"], axis=0) == pytest.approx(np.array(frames["u"]), abs=1e-6)


@pytest.mark.parametrize(
    ("dW", "message"),
    [(np.zeros(7), "each of the 30"), (np.zeros(30, complex), "real numbers"), (0.1, "is a float")],
)
def test_refusals(dW, message):
    stepper = tamed.Stepper(one_field(), tamed.TamedEuler(0.01))
    with stepper, pytest.raises(tamed.InputError, match=message):
        stepper.step(dW)


def test_an_increment_that_is_not_finite_is_named():
    stepper = tamed.Stepper(one_field(), tamed.TamedEuler(0.01))
    with pytest.raises(tamed.NumericalError, match="dW is not finite"), stepper:
        stepper.step(np.full(30, np.nan))
