"""estimates.py [SCALE [WORD]]: `check`'s estimates beside real jobs, or those named with WORD.

SCALE multiplies the nodes, of which there are about 400,000. Where the memory is out, change
`base_bytes`, a back end's `memory`, or `BYTES` in studies/check/storage.py: a row differs from the
plain run on its shape by the term that it is named for. gmsh's own process is not measured.
"""

import sys
from collections.abc import Iterator

from harness import HERE, duration, script, table

type Row = tuple[str, str, str, int, list[str]]


def jobs(nodes: float) -> Iterator[Row]:
    """Names, commands, cases, ranks and settings."""

    def grid(dim: int, degree: int = 1, share: float = 1) -> list[str]:
        cells = round((share * nodes) ** (1 / dim) / degree)
        return [f"mesh.cells={cells}", f"mesh.degree={degree}"]

    size = f"mesh.size={(12 / nodes) ** (1 / 3):.3f}"
    yield "line", "run", "line", 1, [*grid(1), "scheme.dt=1e-4", "run.t_end=0.005"]
    for degree in (1, 2, 3):
        yield f"square P{degree}", "run", "square", 1, [*grid(2, degree), "run.t_end=0.005"]
        yield f"cube P{degree}", "run", "cube", 1, grid(3, degree)
    yield "cube, two ranks", "run", "cube", 2, grid(3)
    yield "cube, white", "run", "white_cube", 1, grid(3)
    matern = ["noise.basis=matern", "noise.length=0.2"]
    yield "cube, Matérn", "run", "white_cube", 1, [*grid(3), *matern]
    modes = ["noise.basis=laplace", "noise.modes=32"]
    yield "cube, eigenmodes", "run", "cube", 1, [*grid(3, share=0.25), *modes]
    yield "cube, no accelerator", "run", "cube", 1, [*grid(3), "scheme.accelerate=false"]
    methods = "method=tamed-strang", "method=backward-euler"
    for setting in ("assembly=quadrature", "assembly=spectral", *methods):
        yield (
            f"cube, {setting.partition('=')[2]}",
            "run",
            "cube",
            1,
            [*grid(3), f"scheme.{setting}"],
        )
    yield "ball", "run", "ball", 1, [size]
    yield "ball, two ranks", "run", "ball", 2, [size]
    short = [*grid(2, share=0.25), "run.t_end=0.005"]
    yield "square, ensemble", "ensemble", "square", 1, [*short, "ensemble.samples=32"]
    yield "square, ergodic", "ergodic", "square", 1, [*short, "ergodic.chains=32"]
    levels = ["convergence.samples=16", "convergence.levels=2", "convergence.reference=2"]
    small = [*grid(2, share=1 / 256), "run.t_end=0.005", *levels]
    for vary in ("dt", "h"):
        yield f"square, in {vary}", "convergence", "square", 1, [*small, f"convergence.vary={vary}"]


def compare(name: str, command: str, case: str, ranks: int, settings: list[str]) -> list[str]:
    arguments = HERE / "cases" / f"{case}.toml", *settings
    guess = script("one_estimate.py", f"check={ranks}", *arguments)["estimate"]
    cost = guess["studies"][command]
    real = script("one_estimate.py", command, *arguments, ranks=ranks)
    parts = cost["disk_parts"]
    kept = parts["fields"] + parts["tables"] + max(real["saves"], 1) * parts["checkpoint"]
    low, high = cost["time_s"]
    return [
        name,
        f"{guess['nodes']:,} / {real['mesh']['nodes']:,}",
        f"{cost['memory_rank_0_bytes'] / 1e6:.0f} / {real['peaks'][0] / 1e6:.0f}",
        f"{cost['memory_bytes'] / 1e6:.0f} / {real['peaks'][-1] / 1e6:.0f}",
        f"{kept / 1e6:.3g} / {real['disk'] / 1e6:.3g}",
        f"{duration(low)} to {duration(high)} / {duration(real['seconds'])}",
    ]


def estimates(scale: float = 1, word: str = "") -> str:
    header = ["estimated / real", "nodes", "rank 0, MB", "last rank, MB", "disk, MB", "time"]
    return table(header, [compare(*job) for job in jobs(4e5 * scale) if word in job[0]])


if __name__ == "__main__":
    print(estimates(float(sys.argv[1]) if sys.argv[1:] else 1, "".join(sys.argv[2:3])))
