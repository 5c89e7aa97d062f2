"""PFHub benchmark 7a, from pfhub7a.toml: L² errors at t = 8, and their orders in h and in dt."""

from pathlib import Path

import numpy as np

import dolfinx_tamed as tamed
from options import parse, say

options = parse(__doc__)
case = Path(__file__).with_name("pfhub7a.toml")
# Cells along x, and the step.
SERIES = {
    "h": [(150, 0.001), (200, 0.001), (300, 0.001), (400, 0.001)],
    "dt": [(1000, 0.16), (1000, 0.08), (1000, 0.04), (1000, 0.02)],
}
if options.small:
    SERIES = {"h": [(100, 0.01), (150, 0.01)]}

say("| in | h | dt | L² error |\n| --- | --- | --- | --- |")
for vary, runs in SERIES.items():
    errors = []
    for cells, dt in runs:
        settings = {"mesh.cells": [cells, cells // 2], "scheme.dt": dt}
        settings |= {"output.fields_every": 4} if options.small else {}
        output = options.output if (vary, cells) == ("h", 150) else None
        path = tamed.run_case("run", case, output, settings, overwrite=True)
        errors.append(path.observables["error"])
        say(f"| {vary} | 1/{cells} | {dt} | {errors[-1]:.2e} |")
    steps = [1 / cells if vary == "h" else dt for cells, dt in runs]
    say(f"| {vary} | | | order {np.polyfit(np.log(steps), np.log(errors), 1)[0]:.2f} |")
say(*tamed.plot(options.output))
