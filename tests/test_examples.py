"""The demos, and the code in the README and the tutorial."""

import re
import sys

import pytest

from support import ROOT, run

# For each demo: its ranks, a figure that it prints, the range of that figure, and its picture.
DEMOS = {
    "phase_separation": (2, r"max +(\S+)", 0.7, 1.5, "field.gif"),
    "large_3d": (2, r"l2 +(\S+)", 0.05, 1.2, "field.png"),
    "blow_up": (2, r"stopped being finite(?s:.*)max \|u\| = (\S+)", 0.7, 1.5, "blow_up.png"),
    "lyapunov": (2, r"after the start: (\S+)", 0.1, 1, "lyapunov.png"),
    "ergodicity": (1, r"square +(\S+)", 0.3443 - 0.01, 0.3443 + 0.01, "ergodic.png"),
    "rates": (1, r"h \| additive, 1D \| (\S+)", 1.9, 2.1, "rates.png"),
    "pfhub": (1, r"1/100 \| \S+ \| (\S+)", 5.9e-3, 6.5e-3, "field.png"),
    "curvature": (1, r"falls at (\S+)", 0.95, 1.05, None),
    "spirals": (1, r"noise +(\S+)", 0.05 * 0.8, 0.05 * 1.2, "field.png"),
    "ginzburg_landau": (1, r"amplitude +(\S+)", 0.7, 1, "field.png"),
    "grains": (1, r"boundaries +(\S+)", 0, 0.9, "field.png"),
    "sphere": (1, r"has moved by (\S+)", 0, 1e-3, "field.png"),
    "fisher": (1, r"σ = 1: speed (\S+)", 0.8, 1.2, "fisher.png"),
    "noises": (2, r"kernel: ‖W\(1\)‖ = (\S+)", 0.6, 1.4, "noises.png"),
    "mlmc": (1, r"\nsquare +(\S+)", 0.0856 - 0.02, 0.0856 + 0.02, "mlmc.png"),
    "kramers": (1, r"which is (\S+)", 0.7, 1.8, "kramers.png"),
    "chain": (1, r"decay_length\(u\) +(\S+)", 4.66 - 1.4, 4.66 + 1.4, "chain.png"),
    "binder": (1, r"Binder (\S+)", 0.54, 0.62, "binder.png"),
    "coarsening": (1, r"exponent (\S+)", 0.4, 0.6, "coarsening.png"),
    "nucleation": (1, r"5.05: solid fraction (\S+)", 0.0144, 0.0164, "nucleation.png"),
}


def test_every_demo_is_listed():
    assert {path.stem for path in ROOT.glob("demos/demo_*.py")} == {f"demo_{n}" for n in DEMOS}


@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path):
    ranks, pattern, low, high, picture = DEMOS[name]
    script = [sys.executable, ROOT / f"demos/demo_{name}.py", "--small", "-o", tmp_path]
    done = run(["mpirun", "-n", str(ranks), *script])
    assert done.returncode == 0, done.stderr
    assert low < float(re.search(pattern, done.stdout)[1]) < high
    assert picture is None or (tmp_path / picture).stat().st_size > 5000


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_code_on_a_page_runs(page, tmp_path):
    text = (ROOT / page).read_text()
    done = run(
        [sys.executable, "-c", "\n".join(re.findall(r"(?s)```python\n(.*?)```", text))],
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert "stderr" in done.stdout
    (commands,) = re.findall(r"(?s)```sh\n(dolfinx-tamed init.*?)```", text)
    done = run(["bash", "-ec", commands], cwd=tmp_path)
    assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
    assert list(tmp_path.glob("out/*/series.png"))


def test_the_recipe_for_a_scheme_works():
    (code,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text())
    done = run([sys.executable, "-c", code])
    assert (done.returncode, done.stderr) == (0, "")
