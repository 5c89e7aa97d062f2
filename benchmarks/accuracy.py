"""Error against run time for each method, and the cost of model time beside py-pde."""

import numpy as np
from matplotlib.figure import Figure

from harness import IMAGES, duration, product, script, table

WANTED = 1e-3


def time_to_reach(points: list[list[float]]) -> str:
    """By interpolation on logarithmic axes."""
    seconds, errors = np.log(points[::-1]).T
    reached = errors[0] <= np.log(WANTED)
    return (
        duration(np.exp(np.interp(np.log(WANTED), errors, seconds))) if reached else "not reached"
    )


def measure() -> dict[str, str]:
    curves = {noise: script("rivals.py", noise) for noise in ("additive", "multiplicative")}
    figure = Figure((8.5, 3.5), 90, layout="constrained")
    for axes, (noise, methods) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        for (method, points), marker in zip(methods.items(), "o+vsx^", strict=True):
            axes.loglog(*zip(*points, strict=True), marker=marker, label=method)
        axes.set(title=f"{noise} noise", xlabel="seconds a path", ylabel="strong error at the end")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=8
    )
    figure.savefig(IMAGES / "accuracy.png")
    rows = [[m, *(time_to_reach(c[m]) for c in curves.values())] for m in curves["additive"]]

    theirs = script("rivals.py", "cube")
    costs = [["py-pde, white noise", duration(theirs), "–"]]
    for name, case in [("sine noise", "cube"), ("white noise", "white_cube")]:
        ours = product("run", case, "scheme.assembly=lumped", rounds=2)["path_step_s"]
        costs.append([f"lumped, {name}", duration(ours), f"{ours / theirs:.2f}"])
    return {
        "accuracy": table([f"time a path for an error of {WANTED:g}", *curves], rows),
        "model time": table(["64³ cells", "1e-4 of model time", "share of py-pde's"], costs),
    }
