"""Measure everything, and write the tables and plots of docs/performance.md.

    python benchmarks/run.py [SECTION ...]

It takes about half an hour, and needs two idle cores and 10 GB.
"""

import argparse
import importlib
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
SECTIONS = [
    "drop",
    "speed",
    "solvers",
    "two_ranks",
    "fields",
    "own_loop",
    "accuracy",
    "size",
    "ranks",
    "scaling",
    "waiting",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"any of {SECTIONS}")
    for section in parser.parse_args().sections:
        if section not in SECTIONS:
            parser.error(f"{section} is not one of {SECTIONS}")
        for name, text in importlib.import_module(section).measure().items():
            print(f"\n{text}", flush=True)
            head, tail = re.split(f"(?s)(?<=<!-- {name} -->).*?(?=<!-- end -->)", PAGE.read_text())
            PAGE.write_text(f"{head}\n\n{text}\n\n{tail}")


if __name__ == "__main__":
    main()
