"""Weak scaling, in bytes and messages: counts, unlike times, hold where ranks share cores.

    python benchmarks/scaling.py RANKS CASE [KEY=VALUE ...]

prints each rank's peak memory in one run of any case.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import traffic

from harness import ENV, HERE, table

RANKS = (1, 2, 4, 8, 16, 32)
NODES = 15_000  # a rank
STAGES = {"set-up": ["setup"], "a step": ["steps"], "frame + checkpoint": ["frames", "checkpoints"]}


def traced(ranks: int, case: Path, settings: Sequence[str]) -> dict:
    """What one_traffic.py reports."""
    with tempfile.TemporaryDirectory() as folder:
        preload = [
            "env",
            "MPIR_CVAR_ENABLE_HEAVY_YIELD=1",
            f"LD_PRELOAD={traffic.build(Path(folder))}",
        ]
        script = [sys.executable, HERE / "one_traffic.py", case, *settings]
        command = ["mpirun", "-n", str(ranks), *preload, *script]
        output = subprocess.run(command, env=ENV, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def weak(shape: str, ranks: int, nodes: int) -> dict:
    """Five steps, with dt in proportion to h², so that the solver's work a node stays the same."""
    side = (ranks * nodes) ** (1 / 3)
    if shape == "box":
        h, mesh = 1 / side, f"shape = 'box', cells = {[round(side) - 1] * 3}"
    else:
        h = 1.6 / side
        mesh = f"shape = 'ball', size = {4 * h}, refine = 2"
    dt = float(f"{0.4 * h**2:.2g}")
    case = f"""
        mesh = {{{mesh}}}
        equation = {{f = "u - u**3", g = 0.01, initial = "sin(pi*x) * sin(pi*y) * sin(pi*z)"}}
        noise = {{basis = "white"}}
        scheme = {{dt = {dt}}}
        run = {{t_end = {5 * dt}}}
        output = {{fields_every = {5 * dt}}}
    """
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "case.toml").write_text(case)
        return traced(ranks, path, [])


def busiest(run: dict, stage: str, *keys: str) -> float:
    """The most that any rank counts, each time that the stage comes round."""

    def each(counts: dict, name: str) -> float:
        times = {"setup": 1, "steps": run["steps"]}.get(name, counts["times"])
        return sum(counts[key] for key in keys) / times

    return max(sum(each(rank[name], name) for name in STAGES[stage]) for rank in run["ranks"])


def largest(run: dict, *kinds: str) -> int:
    names = ["rest", *(name for names in STAGES.values() for name in names)]
    return max(r[name][f"largest_{kind}"] for r in run["ranks"] for name in names for kind in kinds)


def size(count: float) -> str:
    units = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)]
    unit, factor = next((u for u in units if count >= 0.9995 * u[1]), ("B", 1))
    return f"{count / factor:.3g} {unit}"


def measure(ranks: Sequence[int] = RANKS, nodes: int = NODES) -> dict[str, str]:
    weak("box", 1, nodes)  # fills the cache of kernels
    runs = {shape: [weak(shape, count, nodes) for count in ranks] for shape in ("box", "ball")}
    header = ["mesh", "ranks", "nodes", *STAGES, "largest exchange", "largest gather"]
    header += ["iterations a step", "peak, rank 0", "peak, median rank"]
    rows = [[shape, *_row(run)] for shape in runs for run in runs[shape]]
    legend = (
        "A stage has the bytes that the busiest rank sends and receives, and in brackets the "
        "messages that it sends, of which a collective is one. The largest exchange is one call "
        "between pairs of ranks, and the largest gather is one gather, broadcast or reduction. "
        "What goes to files is not counted."
    )
    return {
        "scaling": f"{table(header, rows)}\n\n{legend}",
        "projection": _projection(*runs["box"][-2:]),
    }


def _row(run: dict) -> list[object]:
    peaks = [rank["peak"] for rank in run["ranks"]]
    stages = [
        f"{size(busiest(run, stage, 'sent', 'received'))} ({busiest(run, stage, 'messages'):,.0f})"
        for stage in STAGES
    ]
    calls = [size(largest(run, kind)) for kind in ("exchanged", "pooled")]
    memory = [size(peaks[0]), size(median(peaks))]
    return [len(peaks), f"{run['nodes']:,}", *stages, *calls, f"{run['iterations']:.0f}", *memory]


def _projection(before: dict, last: dict) -> str:
    """A rank's exchanges go with its nodes or its surface, and its gathers with the ranks."""
    target, count = 10_000, len(last["ranks"])
    share = 1e9 / target / (last["nodes"] / count)
    setup, step, output = (busiest(last, stage, "sent", "received") for stage in STAGES)
    pooled = largest(last, "pooled")
    slope = max(pooled - largest(before, "pooled"), 0) / (count - len(before["ranks"]))
    return (
        f"This is a projection from the box's counts on {count} ranks, not a measurement. With "
        f"10⁹ nodes on {target:,} ranks, a rank has {share:.1f} times the nodes. In proportion to "
        f"its surface it moves {size(step * share ** (2 / 3))} a step, in about "
        f"{busiest(last, 'a step', 'messages'):,.0f} messages if its neighbours and iterations "
        f"stay as many. In proportion to its nodes it moves {size(output * share)} for a frame and "
        f"a checkpoint, and {size(setup * share)} in set-up. To that come the gathers that hold "
        f"something for each rank: at {size(slope)} more a rank, the largest reaches "
        f"{size(pooled + slope * (target - count))}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Each rank's peak memory in one run.")
    parser.add_argument("ranks", type=int)
    parser.add_argument("case", type=Path)
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    run = traced(**vars(parser.parse_args()))
    print(f"{run['nodes']:,} nodes; the largest call: {size(largest(run, 'exchanged', 'pooled'))}")
    print(table(["rank", "peak memory"], enumerate(size(rank["peak"]) for rank in run["ranks"])))


if __name__ == "__main__":
    main()
