"""The cost that `check` foretells, against real small jobs and the laws that it must scale by."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from dolfinx_tamed.case import stand_in
from dolfinx_tamed.discretisation.discretisation import Discretisation
from dolfinx_tamed.space.footprint import MeshSize
from dolfinx_tamed.studies.check import pilot
from dolfinx_tamed.studies.check.storage import BYTES
from support import SELF, box, result_of

SCHEME = tamed.TamedEuler(2**-10)


@pytest.fixture(autouse=True)
def small_stand_ins(monkeypatch):
    monkeypatch.setattr(stand_in, "NODES", 300)


def allen_cahn(mesh, noise=None, **options):
    return tamed.Problem(
        mesh, tamed.allen_cahn(0.5, "1 + u/2"), noise or tamed.QWiener(4, "1"), **options
    )


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cells", [(5,), (3, 4), (2, 3, 2)])
def test_counts_follow_refinement(cells, degree):
    coarse = allen_cahn(box(*cells), degree=degree, boundary="neumann")
    fine = coarse.refined()
    assert MeshSize.of_grid(cells, degree) == MeshSize.of(coarse.nodes)
    assert MeshSize.of(coarse.nodes).refined(1) == MeshSize.of(fine.nodes)
    assert MeshSize.of(coarse.nodes).refined(1).nodes == len(fine.V.tabulate_dof_coordinates())


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("run", ["output.fields_every=2**-10", "boundary.periodic=['x']"]),
        ("run", ["output.format=xdmf", "mesh.degree=2", "scheme.method=tamed-strang"]),
        ("ensemble", ["ensemble.samples=20"]),
    ],
)
def test_a_stand_in_foretells_the_nodes_and_the_folder(command, settings, case):
    settings = ["mesh.cells=[64, 48]", "output.checkpoint_every=2**-6", *settings]
    real, guess = case.parent / "real", case.parent / "guess"
    estimate = tamed.run_case("check", case, guess, settings, quick=True).estimate
    tamed.run_case(command, case, real, settings)
    assert result_of(guess)["mesh"] == result_of(real)["mesh"] | {"measure": None}
    assert result_of(guess)["stand_in"]["nodes"] <= 300
    cost = estimate.studies[command]
    assert cost.stepper == result_of(real).get("stepper", cost.stepper)
    on_disk = sum(path.stat().st_size for path in real.rglob("*") if path.is_file())
    assert cost.disk_bytes - cost.disk_parts["checkpoint"] == pytest.approx(on_disk, rel=0.15)


@pytest.mark.parametrize("mesh", ['shape = "lshape"\nsize = 0.3', 'shape = "box"\ncells = 2'])
def test_less_refinement_foretells_the_counts_exactly(mesh, folder):
    case, real, guess = folder / "refined.toml", folder / "real", folder / "guess"
    case.write_text(f'[mesh]\n{mesh}\nrefine = 2\n[equation]\nf = "-u"\n[scheme]\ndt = 0.1\n')
    tamed.run_case("check", case, real)
    assert tamed.run_case("check", case, guess, quick=True).stand_in
    assert result_of(guess)["mesh"] == result_of(real)["mesh"] | {"measure": None}


def test_a_huge_case_is_answered_with_nothing_of_the_coarse_mesh(case, cli):
    out, cells = case.parent / "out", "mesh.cells=99999"
    settings = [cells, "noise.modes=[40, 40]", "convergence.vary=h", "mlmc.rmse=0.1"]
    assert cli("check", case, "--ranks", 512, "-o", out, settings=settings) == (0, "")
    result = result_of(out)
    estimate, studies = result["estimate"], result["estimate"]["studies"]
    assert (estimate["nodes"], estimate["ranks"], estimate["steps"]) == (10**10, 512, 32)
    assert studies["mlmc"] is None
    assert 0 < studies["run"]["time_s"][0] < studies["run"]["time_s"][1]
    assert studies["convergence"]["memory_bytes"] > 4**3 * studies["run"]["memory_bytes"]
    for key in ("rho", "stable", "dt_max_stable", "mean_square_bound", "lyapunov"):
        assert result[key] is None
    assert result["noise"]["trace"] is result["reaction"]["removed"] is None
    assert result["nondegenerate"] is False  # though the stand-in has a mode for each node
    assert tamed.plot(out)
    assert "GB of memory" in cli("check", case, "--no-quick", settings=[cells])[1]


def test_white_noise_that_only_the_fine_mesh_makes_too_strong_gets_no_yes(folder):
    case = folder / "white.toml"
    case.write_text(
        '[mesh]\nshape = "interval"\ncells = 4000\n[equation]\nf = "u - u**3"\ng = "u**2 / 50"\n'
        '[noise]\nbasis = "white"\n[scheme]\ndt = 1e-9\nassembly = "lumped"\n'
    )
    assert tamed.run_case("check", case, overrides=["mesh.cells=299"]).coercive is True
    quick = tamed.run_case("check", case, quick=True)
    assert quick.coercive is None  # c²s² is 4000 / 2500
    assert "on a coarser mesh of" in str(quick)


def test_ranks_leave_the_figures_of_a_small_case(case):
    plain, many = (tamed.run_case("check", case, ranks=n).summary() for n in (None, 64))
    assert (plain.pop("estimate")["ranks"], many.pop("estimate")["ranks"]) == (1, 64)
    assert repr(plain) == repr(many)


def test_memory_falls_with_the_ranks_and_disk_does_not(case):
    few, many = (
        tamed.run_case("check", case, overrides=["mesh.cells=20000"], ranks=n).estimate.studies
        for n in (64, 256)
    )
    own = [cost["run"].memory_bytes - BYTES["process"] for cost in (few, many)]
    assert own[0] == pytest.approx(4 * own[1], rel=0.05)
    assert few["run"].disk_bytes == many["run"].disk_bytes


def test_time_goes_with_steps_and_paths(monkeypatch):
    monkeypatch.setattr(pilot.Pilot, "step_on", lambda self, nodes, group: (1.0, 2.0))
    studies = {"ensemble": {"samples": 640}, "convergence": {"samples": 64, "levels": 2}}
    costs = tamed.check(allen_cahn(box(8, 8)), SCHEME, t_end=1, ranks=4, studies=studies)
    steps = {k: c.time_s[0] - c.setup_s[0] for k, c in costs.estimate.studies.items()}
    assert steps["run"] == pytest.approx(1024)
    assert steps["ensemble"] == pytest.approx(1024 * 640 / 16 / 4)
    assert 0.5 <= steps["convergence"] / (1024 * (1 + 2 + 16)) <= 1


def test_the_pilot_has_the_matrix_of_the_finer_mesh():
    def middle_row(step):
        row = step.fields[0].system()[[np.argmin(abs(step.nodes.x[0] - 0.5))]].data
        return np.sort(row) / row.sum()

    coarse, fine = (Discretisation(allen_cahn(box(n)), SCHEME) for n in (8, 80))
    np.testing.assert_allclose(middle_row(pilot._as_stiff(coarse, 10)), middle_row(fine))
    assert coarse.problem.equation.kappa == 1


def test_a_pilot_that_fails_leaves_the_verdicts():
    problem = tamed.Problem(box(8), tamed.Equation("-u", source="sqrt(0.004 - t)"))
    estimate = tamed.check(problem, SCHEME, t_end=1).estimate
    assert estimate.studies["run"].time_s is None
    assert estimate.studies["run"].disk_bytes
    assert "trial steps failed" in estimate.notes[0]


def test_tables_that_check_has_no_need_of_do_not_stop_it(case):
    notes = tamed.run_case(
        "check", case, overrides=["run.t_end=-1", "ergodic.chains=0"]
    ).estimate.notes
    assert "run.t_end = -1" in notes[0]
    assert "ergodic.chains = 0" in notes[1]


def test_bad_input_is_named(case, cli):
    assert "ranks = 0" in cli("check", case, "--ranks", 0)[1]
    with pytest.raises(tamed.InputError, match="are for check"):
        tamed.run_case("run", case, ranks=4)
    with pytest.raises(tamed.InputError, match="Did you mean ensemble"):
        tamed.check(allen_cahn(box(8)), SCHEME, studies={"ensembel": {}})


@pytest.mark.mpi
def test_the_ranks_that_check_runs_on_change_only_the_times(case):
    settings, comm = ["mesh.cells=50000"], MPI.COMM_WORLD
    split = tamed.run_case("check", case, overrides=settings).estimate
    whole = tamed.run_case("check", case, overrides=settings, ranks=comm.size, comm=SELF).estimate
    assert (split.ranks, split.nodes) == (comm.size, 50001**2)
    for name, cost in split.studies.items():
        if cost:
            other = whole.studies[name]
            assert (cost.memory_bytes, cost.disk_bytes) == (other.memory_bytes, other.disk_bytes)
            assert comm.allgather(cost.time_s) == [cost.time_s] * comm.size
