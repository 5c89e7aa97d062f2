"""The options that all demos share."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

IS_ROOT = MPI.COMM_WORLD.rank == 0


def parse(description: str | None, **defaults: float) -> argparse.Namespace:
    """`-o`, `--small`, and an option for each of the defaults."""
    parser = argparse.ArgumentParser(description=description)
    name = Path(sys.argv[0]).stem.removeprefix("demo_")
    parser.add_argument("-o", "--output", type=Path, default=Path("out", name))
    parser.add_argument("--small", action="store_true", help="a quick, coarse version")
    for option, value in defaults.items():
        parser.add_argument(f"--{option}", type=type(value), default=value, help=f"default {value}")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def say(*items: object) -> None:
    """Print on rank 0."""
    if IS_ROOT:
        print(*items, flush=True)
