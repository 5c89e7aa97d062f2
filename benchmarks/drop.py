"""Error against run time on the shrinking drop, for each method and for a spectral script."""

from matplotlib.figure import Figure
from speed import processor

from harness import IMAGES, duration, script, table

# Arguments of one_drop.py. The last steps on each mesh show whether its error holds as dt falls.
LADDERS = {
    "square": {
        "Strang spectral": "32:90 40:180 47:325,650 56:700 64:1400",
        "Strang 3": "16:110 24:220 34:450,900",
        "Strang 2": "32:110 48:220 76:430,860",
        "Strang 1": "64:100 128:200 256:400",
        "Euler 1": "64:1000 128:4000 200:10000",
    },
    "cube": {
        "Strang spectral": "20:20 24:40 28:74,150 36:150 40:300",
        "Strang 3": "8:20 12:40 16:80",
        "Strang 2": "12:20 18:40 24:80",
        "Euler 1": "24:100 36:220 54:500",
    },
    "disk": {
        "Strang 3": "14:110 20:220 28:430,860",
        "Strang 2": "32:110 46:220 64:410,820",
        "Euler 1": "64:1000 128:4000 200:10000",
    },
    "ball": {
        "Strang 3": "6:12 8:20 10:40,80",
        "Strang 2": "10:12 14:20 20:48,96",
        "Euler 1": "24:50,200 36:80,400 48:70,400 72:135,540",
    },
}
TOLERANCES = {"square": 1e-3, "cube": 1e-3, "disk": 1e-3, "ball": 1e-2}
PEER = "the script"
STYLES = {PEER: "k.:", "Strang spectral": "C0o-", "Strang 3": "C1s-", "Strang 2": "C2^-"}
STYLES |= {"Strang 1": "C4v-", "Euler 1": "C3x-"}


def name_of(method):
    scheme, space = method.split()
    return method if method == PEER else f"{scheme}, {'degree ' * space.isdigit()}{space}"


def is_finer(other, run):
    return other["nodes"] == run["nodes"] and other["steps"] > run["steps"]


def held(runs):
    """Each run with the worst error of its mesh from those steps on.

    The errors in dt and in h may cancel, which only one who knows the answer can aim for.
    """

    return [r | {"error": max(o["error"] for o in runs if o is r or is_finer(o, r))} for r in runs]


def fastest(runs, tolerance):
    return min((r for r in runs if r["error"] <= tolerance), key=lambda r: r["loop"], default=None)


def draw(curves):
    figure = Figure((8.5, 6.4), 90, layout="constrained")
    for axes, (shape, methods) in zip(figure.subplots(2, 2).flat, curves.items(), strict=True):
        for method, runs in methods.items():
            runs = sorted(held(runs), key=lambda run: run["loop"])
            best = [r for k, r in enumerate(runs) if all(r["error"] < o["error"] for o in runs[:k])]
            points = [[run[key] for run in best] for key in ("loop", "error")]
            axes.loglog(*points, STYLES[method], label=name_of(method))
        axes.axhline(TOLERANCES[shape], color="0.8", zorder=0)
        axes.set(title=shape, xlabel="seconds", ylabel="error at the end")
    labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(*labels, loc="outside lower center", ncols=6, fontsize=8)
    figure.savefig(IMAGES / "drop.png")


def measure() -> dict[str, str]:
    curves, rows, (_, builds) = {}, [], processor()
    peers = {dim: script("drop_script.py", dim) for dim in (2, 3)}
    for shape, ladders in LADDERS.items():
        tolerance, peer = TOLERANCES[shape], peers[2 if shape in ("square", "disk") else 3]
        curves[shape], theirs = {PEER: peer}, fastest(peer, tolerance)["loop"]
        for method, ladder in ladders.items():
            curves[shape][method] = script("one_drop.py", shape, *method.split(), *ladder.split())
        for method, runs in curves[shape].items():
            checked = [r for r in held(runs) if any(is_finer(other, r) for other in runs)]
            best, luckiest = fastest(checked, tolerance), fastest(runs, tolerance)
            found = {name_of(method): luckiest if method == PEER else best}
            if (
                method != PEER
                and luckiest
                and luckiest["loop"] < 0.8 * (best or {"loop": 1e9})["loop"]
            ):
                found[f"{name_of(method)}, where errors cancel"] = luckiest
            if best and method == next(iter(ladders)) and len(builds) > 1:
                again = script(
                    "one_drop.py", shape, *method.split(), best["rung"], cflags=builds["AVX2"]
                )
                found[f"{name_of(method)}, AVX2"] = again[0]
            for name, run in found.items():
                if run:
                    call = duration(run["call"]) if "call" in run else "–"
                    rows.append(
                        [f"{shape}, {tolerance:g}", name, f"{run['nodes']:,}", run["steps"]]
                    )
                    rows[-1] += [
                        duration(run["loop"]),
                        f"**{float(f'{run["loop"] / theirs:.3g}'):,g}**",
                        call,
                    ]
    draw(curves)
    header = ["domain, error", "method", "nodes", "steps", "time loop", "over the script's"]
    return {"drop": table([*header, "whole call"], rows)}
