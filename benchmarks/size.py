"""Time and memory against the nodes, the steps and the samples."""

from matplotlib.figure import Figure

from harness import IMAGES, duration, product, table


def cube(cells: int, ranks: int = 1) -> dict:
    """The cube, with dt in proportion to h², so that the solver's work a node stays the same."""
    dt = 1e-4 * (64 / cells) ** 2
    settings = [
        f"mesh.cells={cells}",
        f"scheme.dt={dt}",
        f"run.t_end={50 * dt}",
        "scheme.taming_scale=auto",
    ]
    return product("run", "cube", *settings, ranks=ranks) | {"ranks": ranks}


def measure() -> dict[str, str]:
    cube(21)  # fills the cache of kernels
    runs = [*map(cube, (21, 45, 99, 125)), cube(99, ranks=2)]
    rows = []
    for run in runs:
        times = map(duration, (run["mesh_s"], run["setup_s"] - run["mesh_s"], run["path_step_s"]))
        rows.append([f"{run['vertices']:,}", run["ranks"], *times, f"{run['peak'] / 1e9:.2f} GB"])
    _draw(runs[:-1])
    flat = [
        (
            "square, `run`",
            "steps",
            2000,
            [product("run", "square", f"run.t_end={t}") for t in (0.2, 2)],
        ),
        (
            "line, `ensemble`",
            "samples",
            500,
            [
                product("ensemble", "line", "run.t_end=0.05", f"ensemble.samples={n}")
                for n in (500, 5000)
            ],
        ),
    ]
    growth = [
        [name, f"{count:,} {what}", *(f"{run['peak'] / 1e6:.0f} MB" for run in pair)]
        for name, what, count, pair in flat
    ]
    return {
        "size": table(
            [
                "nodes",
                "ranks",
                "mesh",
                "rest of the set-up",
                "step",
                "peak memory",
            ],
            rows,
        ),
        "flat": table(["case", "size", "peak memory", "at ten times the size"], growth),
    }


def _draw(runs: list[dict]) -> None:
    figure, nodes = Figure((8, 3.2), 90, layout="constrained"), [run["vertices"] for run in runs]
    left, right = figure.subplots(1, 2)
    left.loglog(nodes, [run["mesh_s"] for run in runs], "o-", label="mesh")
    left.loglog(
        nodes, [run["setup_s"] - run["mesh_s"] for run in runs], "o-", label="rest of the set-up"
    )
    left.loglog(nodes, [run["path_step_s"] for run in runs], "o-", label="one step")
    left.set(xlabel="nodes", ylabel="seconds")
    left.legend()
    right.loglog(nodes, [run["peak"] / 1e9 for run in runs], "o-")
    right.set(xlabel="nodes", ylabel="peak memory, GB")
    figure.savefig(IMAGES / "size.png")
