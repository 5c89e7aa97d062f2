"""A repair of the mass that moves a field with bounds is warned of, and no other."""

import re

from mpi4py import MPI

import pytest

import dolfinx_tamed as tamed
from support import box
from warned import caught


def share(message):
    return int(re.search(r"moved it by about (\d+)%", message)[1]) / 100


def test_a_flux_that_pushes_past_a_bound_is_warned_of():
    def run(condition, t_end=2):
        equation, boundary = tamed.Equation(0, bounds=[0, 2]), {"default": condition}
        problem = tamed.Problem(box(4), equation, None, 1, boundary=boundary)
        tamed.solve(problem, tamed.TamedEuler(0.01), t_end)

    for flux, end in ((-1, 0), (1, 2)):
        with pytest.warns(tamed.TamedWarning, match=f"at its bound {end}"):
            run({"flux": flux})
        run({"flux": flux}, 0.1)  # which ends before the field gets there
    run({"flux": 6, "transfer": 3})  # which settles on the bound


def drained(flux, comm=MPI.COMM_SELF, size=1):
    boundary = {"default": "neumann", "xmax": {"flux": f"{size}*({flux})"}}
    equation = tamed.Equation(0, kappa=1e-3, bounds=[0, "inf"])
    return tamed.Problem(box(40, comm=comm), equation, None, 0.1 * size, boundary=boundary)


@pytest.mark.mpi
@pytest.mark.parametrize("stepper", ["batched", "distributed"])
@pytest.mark.parametrize("size", [1, 1e22])
@pytest.mark.parametrize("flux", ["0.01*(1 - t)", "-0.2*(abs(t - 3.5) < 0.1)"])  # between readings
def test_a_flux_that_turns_outward_is_told_what_it_drained(flux, size, stepper, comm):
    problem = drained(flux, MPI.COMM_SELF if stepper == "batched" else comm, size)
    scheme = tamed.TamedEuler(0.01, stepper=stepper)
    path, message = caught(lambda: tamed.solve(problem, scheme, 4, observables=["at(0)"]))
    assert share(message) == pytest.approx(1 - path.observables["at(0)"] / (0.1 * size), abs=0.02)
    assert "boundary.xmax.flux goes on where the field is at its bound 0" in message


def stepped(problem, scheme):
    with tamed.Stepper(problem, scheme) as stepper:
        for _ in range(400):
            stepper.step()


@pytest.mark.parametrize(
    "study",
    [
        lambda *given: tamed.ensemble(*given, 4, 20),
        lambda *given: tamed.solve(*given, 4, stop="at(0) < 0.07"),
        stepped,
    ],
)
def test_every_way_to_step_warns_of_repairs(study):
    assert share(caught(lambda: study(drained("0.01*(1 - t)"), tamed.TamedEuler(0.01)))[1]) > 0.1


@pytest.mark.mpi
def test_an_oblique_kappa_that_drains_a_far_plateau_is_warned_of(comm):
    def far(bounds):
        kappa = [[0.00505, -0.00495], [-0.00495, 0.00505]]
        start = "(abs(x - 0.25) < 0.05)*(abs(y - 0.25) < 0.05) + 0.01*(x + y > 1.2)"
        equation = tamed.Equation(0, kappa=kappa, bounds=bounds)
        problem = tamed.Problem(box(32, 32, comm=comm), equation, None, start, boundary="neumann")
        path = tamed.solve(problem, tamed.TamedEuler(0.01), 1, observables=["at(0.9, 0.9)"])
        return path.observables["at(0.9, 0.9)"]

    found, message = caught(lambda: far([0, 1]))
    assert share(message) == pytest.approx(1 - found / 0.01, abs=0.02)
    assert "drop the bounds" in message
    assert far(None) == pytest.approx(0.01, rel=1e-3)


def test_a_spike_under_the_nodal_assembly_is_told_to_lump():
    def far(assembly):
        equation = tamed.Equation(0, kappa=1e-3, bounds=[0, "inf"])
        start = "100*(abs(x - 0.2) < 0.01) + (x > 0.6)"
        problem = tamed.Problem(box(40), equation, None, start, boundary="neumann")
        scheme = tamed.TamedEuler(0.01, assembly=assembly)
        return tamed.solve(problem, scheme, 1, observables=["at(1)"]).observables["at(1)"]

    found, message = caught(lambda: far("nodal"))
    assert share(message) == pytest.approx(1 - found, abs=0.01)
    assert 'assembly = "lumped"' in message
    assert far("lumped") == pytest.approx(1)


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
@pytest.mark.parametrize("assembly", ["lumped", "nodal"])
@pytest.mark.parametrize("dt", [1e-5, 1e-3])
def test_the_repair_of_a_sharp_edge_heals_and_draws_no_alarm(dt, assembly, kind):
    def middle(bounds):
        equation = tamed.Equation(0, bounds=bounds)
        problem = tamed.Problem(box(100), equation, None, "abs(x - 0.5) < 0.1", boundary="neumann")
        return tamed.solve(problem, kind(dt, assembly=assembly), 0.02).observables["max"]

    assert middle([0, 1]) == pytest.approx(middle(None), rel=5e-3)


@pytest.mark.parametrize("kind", [tamed.TamedEuler, tamed.TamedStrang])
def test_nodes_that_rest_on_an_obstacle_draw_no_alarm(kind):
    """A double obstacle's front, whose speed is 1."""
    f = "(8/6*(u - 0.5) - 8/pi*sqrt(u*(1 - u))) * pi**2 / 48"
    domain, equation = box(200, lower=-15, upper=35), tamed.Equation(f, bounds=[0, 1])
    problem = tamed.Problem(domain, equation, None, "x >= 0", boundary="neumann")
    path = tamed.solve(problem, kind(0.01), 20, observables=["integral(u)"], every=10)
    assert path.series["integral(u)"][1] - path.series["integral(u)"][2] == pytest.approx(10, 0.02)
