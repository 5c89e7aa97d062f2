"""The two-point function and the structure factor, against sums over pairs and a Gaussian field."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_tamed as tamed
from support import SELF, box, distorted, table_of


def of_state(mesh, initial, boundary="neumann", degree=1):
    problem = tamed.Problem(
        mesh, tamed.Equation(0, kappa=0), None, initial, boundary=boundary, degree=degree
    )
    return tamed.solve(problem, tamed.TamedEuler(1), 1, correlation=True, observables="l2")


@pytest.mark.mpi
@pytest.mark.parametrize("wraps", [(False,), (True, False), (False, True, False), (True, True)])
def test_a_box_gives_the_sums_over_all_pairs(wraps, comm):
    dim, h = len(wraps), 2e-9
    cells = np.array([6, 4, 5][:dim])
    boundary = {"default": "neumann", "periodic": ["xyz"[k] for k in np.flatnonzero(wraps)]}

    def values(x):
        return 300 + 1e-4 * np.sin(
            (np.rint(x[:dim].T / h) % (cells + 1 - wraps)) ** 2 @ [1.3, 2.9, 5.1][:dim]
        )

    found = of_state(box(*cells, comm=comm, upper=list(h * cells)), values, boundary).correlation
    places = np.array(list(np.ndindex(*(cells + 1 - wraps))))
    weights = np.where((places % cells == 0) & ~np.array(wraps), 0.5, 1).prod(axis=1)
    v = values(h * places.T)
    v -= np.average(v, weights=weights)
    lags = abs(places[:, None] - places)
    r = np.linalg.norm(np.where(wraps, np.minimum(lags, cells - lags), lags), axis=2)
    shells = np.where(r <= max(cells / np.where(wraps, 2, 1)), np.rint(r), -1)
    pairs = [np.outer(weights, weights) * (shells == k) for k in np.unique(shells[shells >= 0])]
    pairs[0] = np.diag(weights)
    assert found.distance / h == pytest.approx([np.average(r, weights=w) for w in pairs])
    assert found.value == pytest.approx([v @ w @ v / w.sum() for w in pairs], abs=1e-15)
    waves = 2 * np.pi * (np.array(list(np.ndindex(*cells))) - cells // 2) / cells
    power = abs(np.exp(1j * waves @ places.T) @ (weights * v)) ** 2 * h**dim / cells.prod()
    k = np.linalg.norm(waves, axis=1)
    shells = np.where((k > 0) & (k < np.pi + 1e-9), np.floor(k * cells.max() / np.pi + 0.501), -1)
    expected = [power[shells == shell].mean() for shell in np.unique(shells[shells >= 0])]
    assert found.structure == pytest.approx(expected, rel=1e-6, abs=0)
    assert np.isnan(found.stderr).all()


@pytest.mark.parametrize(
    ("mesh", "degree"), [(lambda: distorted(48, 48), 1), (lambda: box(16, 16), 3)]
)
def test_scattered_nodes_give_nearly_what_a_grid_does(mesh, degree):
    waves = "sin(4*pi*x) * cos(6*pi*y) + x"
    grid, other = (
        of_state(box(96, 96), waves).correlation,
        of_state(mesh(), waves, degree=degree).correlation,
    )
    near = other.distance < 0.7
    assert other.value[near] == pytest.approx(
        np.interp(other.distance[near], grid.distance, grid.value), abs=0.012
    )
    assert other.structure == pytest.approx(
        grid.structure[: len(other.structure)], abs=0.01 * grid.structure.max()
    )


def test_long_cells_blur_nothing():
    found = of_state(box(80, 6), "cos(4*pi*x)", {"periodic": ["x", "y"]}).correlation
    assert found.value[:12] == pytest.approx(np.cos(4 * np.pi * np.arange(12) / 80) / 2)


def test_on_a_sphere_the_distance_is_the_chord():
    found = of_state(tamed.create_shape("sphere", SELF, size=0.15), "z")
    chord = found.correlation.distance
    assert found.correlation.value == pytest.approx((1 - chord**2 / 2) / 3, abs=0.015)
    assert list(found.tables()) == ["series", "correlation"]


def gaussian(comm=SELF):
    """f = −u/4 on a ring, about 300 K."""
    equation, mesh = tamed.Equation("(300 - u) / 4"), box(64, upper=32, comm=comm)
    return tamed.Problem(
        mesh, equation, tamed.QWiener(basis="white"), 300, boundary={"periodic": ["x"]}
    )


SCHEME = tamed.TamedEuler(0.1, assembly="lumped")


@pytest.mark.parametrize("study", ["ensemble", "ergodic"])
def test_a_gaussian_field_has_its_exact_spectrum_and_honest_bars(study):
    sizes = (20, 1000) if study == "ensemble" else (400, 16)
    result = getattr(tamed, study)(
        gaussian(), SCHEME, *sizes, correlation=True, observables="mean(u)"
    )
    found, k = result.correlation, 2 * np.pi * np.fft.rfftfreq(64, 0.5)
    spectrum = 0.1 / ((1 + 0.1 * (4 * np.sin(k / 4)) ** 2) ** 2 - 0.975**2)
    exact = np.fft.irfft(spectrum)[:33] / 0.5
    assert found.wavenumber == pytest.approx(k[1:])
    misses = (found.structure - spectrum[1:]) / found.structure_stderr
    assert abs(misses).max() < 4 and 0.6 < misses.std() < 1.4
    assert (
        np.all(abs(found.value - exact) < 4 * found.stderr) and found.stderr.max() < 0.02 * exact[0]
    )
    first, second = np.interp([1, 2], -np.log(exact / exact[0]), found.distance)
    for estimate, length in (found.length, first), (found.decay_length, second - first):
        assert abs(estimate.mean - length) < 4 * estimate.stderr < 0.25 * length


@pytest.mark.mpi
@pytest.mark.parametrize("study", ["ensemble", "ergodic"])
@pytest.mark.filterwarnings("ignore:.*(mixed|worth only)")
def test_the_same_on_any_ranks_and_after_a_resume(study, folder):
    def run(*sizes, **options):
        return getattr(tamed, study)(
            gaussian(), SCHEME, *sizes, correlation=True, observables="mean(u)", **options
        )

    short, whole = ((1, 300), (1, 600)) if study == "ensemble" else ((10, 2), (25, 3))
    alone, world = run(*whole).correlation, MPI.COMM_WORLD
    run(*short, comm=world, checkpoints=tamed.Checkpoints(folder))
    resumed = run(*whole, comm=world, checkpoints=tamed.Checkpoints(folder, resume=True))
    for name in ("value", "stderr", "structure", "structure_stderr"):
        assert getattr(resumed.correlation, name) == pytest.approx(getattr(alone, name), 1e-8)
    tamed.save(resumed, folder)
    assert table_of(folder / "correlation.csv")[:, 1] == pytest.approx(alone.value)


def test_a_system_has_one_for_each_field():
    fields = {
        "v": tamed.Field(0, 0, kappa=0, initial="x"),
        "w": tamed.Field(0, 0, kappa=0, initial="3*x"),
    }
    problem = tamed.Problem(box(8), tamed.System(fields), boundary="neumann")
    found = tamed.solve(problem, tamed.TamedEuler(1), 1, correlation=True)
    assert found.correlation["w"].value == pytest.approx(9 * found.correlation["v"].value)
    assert found.correlation["v"].value == pytest.approx(of_state(box(8), "x").correlation.value)


def test_it_is_drawn_and_replaces_no_file_of_the_users(case, cli, folder):
    out, settings = folder / "out", ["output.correlation=true"]
    assert cli("ensemble", case, "-o", out) == (0, "")
    (out / "structure.csv").write_text("mine")
    assert cli("ensemble", case, "-o", out, "--overwrite") == (0, "")
    assert cli("ensemble", case, "-o", out, "--overwrite", settings=settings)[0] == 2
    assert (out / "structure.csv").read_text() == "mine"
    (out / "structure.csv").unlink()
    assert cli(
        "ensemble", case, "-o", out, "--overwrite", settings=[*settings, "output.format=none"]
    ) == (0, "")
    assert [path.name for path in tamed.plot(out)] == ["series.png", "correlation.png"]
    assert cli("run", case, "-o", out, "--overwrite") == (0, "")
    assert not [*out.glob("correlation.*"), *out.glob("structure.*")]
