"""What a step exchanges on more ranks. These are counts, so few cores do them no harm."""

from harness import HERE, script, table

MESHES = {"cube": "mesh.cells=64", "ball": "mesh.size=0.06"}


def measure() -> dict[str, str]:
    rows = []
    for case, setting in MESHES.items():
        for ranks in (1, 2, 4, 8, 16):
            found = script("anatomy.py", HERE / "cases" / f"{case}.toml", setting, ranks=ranks)
            reductions = f"{found['reductions']:.0f}" if ranks > 1 else "–"
            counts = [f"{found['iterations']:.1f}", f"{found['ghosts']:.0%}", reductions]
            rows.append([case, ranks, f"{found['nodes'] // ranks:,}", *counts])
    header = [
        "case",
        "ranks",
        "nodes a rank",
        "iterations",
        "largest ghost share",
        "reductions a step",
    ]
    return {"ranks": table(header, rows)}
