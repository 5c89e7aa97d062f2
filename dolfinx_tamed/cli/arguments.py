"""The command line's arguments."""

import argparse
from pathlib import Path
from typing import NoReturn

from dolfinx_tamed import __version__
from dolfinx_tamed.case.commands import COMMANDS
from dolfinx_tamed.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parser() -> argparse.ArgumentParser:
    main = _Parser(
        prog="dolfinx-tamed",
        description="Tamed finite element schemes for stochastic reaction-diffusion equations.",
        epilog="Exit status: 0 done, 2 bad input, 3 the numbers failed, 128 + n stopped by "
        "signal n. For several ranks, put `mpirun -n N` in front.",
    )
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    init = commands.add_parser("init", help="write a commented case file to start from")
    init.add_argument("case", nargs="?", type=Path, default=Path("case.toml"), metavar="CASE.toml")
    for name, command in COMMANDS.items():
        study = commands.add_parser(
            name, help=command.purpose, description=f"{name}: {command.purpose}."
        )
        study.add_argument("case", type=Path, metavar="CASE.toml")
        default = f"out/CASE-{name}" if command.takes_steps else "none"
        study.add_argument(
            "-o",
            "--output",
            type=Path,
            metavar="DIR",
            help=f"folder of results (default: {default})",
        )
        study.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a value of the case, as in scheme.dt=1e-3; may be repeated",
        )
        study.add_argument("--resume", action="store_true", help="go on from DIR's checkpoint")
        study.add_argument("--overwrite", action="store_true", help="replace DIR's results")
    check = commands.choices["check"]
    check.add_argument("--ranks", type=int, metavar="N", help="estimate a job on N ranks")
    check.add_argument(
        "--quick",
        action=argparse.BooleanOptionalAction,
        help="let a coarser mesh stand in for a large one (default: with --ranks or mesh.refine, "
        "or if the mesh would not fit in memory)",
    )
    plot = commands.add_parser("plot", help="draw the results in a folder")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("--format", default="png", help="png (the default), pdf or svg")
    return main
