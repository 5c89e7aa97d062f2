"""The demos, and the code in the README and the tutorial."""

import re
import sys

import pytest

import demo_references
from support import ROOT, run

# For each demo: its ranks, and its picture.
DEMOS = {
    "phase_separation": (2, "field.gif"),
    "large_3d": (2, "field.png"),
    "blow_up": (2, "blow_up.png"),
    "lyapunov": (2, "lyapunov.png"),
    "ergodicity": (1, "ergodic.png"),
    "rates": (1, "rates.png"),
    "pfhub": (1, "field.png"),
    "curvature": (1, None),
    "spirals": (1, "field.png"),
    "ginzburg_landau": (1, "field.png"),
    "grains": (1, "field.png"),
    "sphere": (1, "field.png"),
    "fisher": (1, "fisher.png"),
    "noises": (2, "noises.png"),
    "mlmc": (1, "mlmc.png"),
    "kramers": (1, "kramers.png"),
    "chain": (1, "chain.png"),
    "binder": (1, "binder.png"),
    "coarsening": (1, "coarsening.png"),
    "nucleation": (1, "nucleation.png"),
}
# Printed figures, and their ranges by docs/validation.md. `demo_references` computes the rest.
FIGURES = [
    ("blow_up", r"stopped being finite at step (\d+)", 4, 8),
    ("lyapunov", r"after the start: (\S+)", 0.1, 1),
    ("ergodicity", r"square +(\S+)", 0.3443 - 0.01, 0.3443 + 0.01),
    ("rates", r"dt \| additive, 1D \| (\S+)", 0.9, 1.1),
    ("rates", r"h \| additive, 1D \| (\S+)", 1.9, 2.1),
    ("pfhub", r"1/100 \| \S+ \| (\S+)", 5.9e-3, 6.5e-3),
    ("curvature", r"falls at (\S+)", 0.95, 1.05),
    ("spirals", r"noise +(\S+)", 0.05 * 0.8, 0.05 * 1.2),
    ("ginzburg_landau", r"amplitude +(\S+)", 0.7, 1),
    ("sphere", r"has moved by (\S+)", -1e-10, 1e-10),
    ("kramers", r"which is (\S+)", 0.7, 1.8),
    ("chain", r"\nsquare +(\S+)", 0.6247 - 0.02, 0.6247 + 0.02),
    ("chain", r"decay_length\(u\) +(\S+)", 4.66 - 1.4, 4.66 + 1.4),
    ("binder", r"Binder (\S+)", 0.54, 0.62),
    ("coarsening", r"exponent (\S+)", 0.4, 0.6),
    ("nucleation", r"4.95: solid fraction (\S+)", -1e-4, 1e-4),
    ("nucleation", r"5.05: solid fraction (\S+)", 0.0144, 0.0164),
]


def test_every_demo_is_listed():
    assert {path.stem for path in ROOT.glob("demos/demo_*.py")} == {f"demo_{n}" for n in DEMOS}


@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path):
    ranks, picture = DEMOS[name]
    script = [sys.executable, ROOT / f"demos/demo_{name}.py", "--small", "-o", tmp_path]
    done = run(["mpirun", "-n", str(ranks), *script])
    assert done.returncode == 0, done.stderr
    assert ("Warning" in done.stderr) == (name == "blow_up"), done.stderr
    figures = [row[1:] for row in FIGURES if row[0] == name]
    for pattern, low, high in figures:
        assert low < demo_references.figure(pattern, done.stdout) < high, pattern
    if reference := getattr(demo_references, name, None):
        reference(done.stdout, tmp_path)
    assert figures or reference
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


@pytest.mark.parametrize("number", range(2), ids=["term", "scheme"])
def test_the_recipes_work(number):
    code = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text())[
        number
    ]
    done = run([sys.executable, "-c", code])
    assert (done.returncode, done.stderr) == (0, "")
