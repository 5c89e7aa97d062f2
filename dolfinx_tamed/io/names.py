"""What the package calls its files. That a file has such a name does not make it ours."""

from pathlib import Path

# The tables of each command, or of each method of `passage`.
TABLES = {
    "run": ["series.csv"],
    "ensemble": ["series.csv", "spread.csv", "samples.csv"],
    "ergodic": ["series.csv", "chains.csv"],
    "convergence": ["convergence.csv", "convergence.txt", "convergence.tex"],
    "mlmc": ["levels.csv"],
    "direct": ["samples.csv", "survival.csv"],
    "splitting": ["repeats.csv", "reach.csv", "transitions.csv"],
    "correlation": ["correlation.csv", "structure.csv"],
}
FIELDS = ("u", "dW", "last", "mean", "variance")
SUFFIXES = {"vtkhdf": ".vtkhdf", "xdmf": ".xdmf", "vtx": ".bp"}
PICTURE_FORMATS = ("png", "pdf", "svg")
CREATOR = "dolfinx-tamed plot"  # in the metadata of its pictures


def tables_of(command: str, method: str | None = None, correlation: bool = False) -> list[str]:
    own = TABLES.get(str(method) if command == "passage" else command, [])
    return own + TABLES["correlation"] * (correlation and "series.csv" in own)


def parts_of(series: Path) -> list[Path]:
    """The files of a field series. The last holds its numbers."""
    if series.suffix == ".bp":
        return [series / name for name in ("md.idx", "md.0", "data.0")]
    return [series, series.with_suffix(".h5")] if series.suffix == ".xdmf" else [series]


def series_of(part: Path) -> Path:
    """The name that a viewer opens."""
    if part.parent.suffix == ".bp" and part.suffix not in (".vtkhdf", ".xdmf", ".h5"):
        return part.parent
    return part.with_suffix(".xdmf") if part.suffix == ".h5" else part
