"""Rewriting a `.geo` script so that it can describe a geometry and do nothing else.

gmsh never sees the user's file. It gets a copy without comments and output statements, with its
includes in place, and that copy is searched for forbidden words as plain text. The search covers
strings too, because gmsh skips an `If` or a `Macro` by characters and can resume inside one.
"""

import re
from pathlib import Path

from .raw import Fault
from .text import included, read_text

_STRING = r""" "[^"]*" | '[^']*' """
_PIECE = re.compile(
    rf"""
      (?P<comment> //[^\n]* | /\*.*?\*/ )
    | (?P<output> \b(?:Printf|Print|Save|Exit|Sleep)\b (?: {_STRING} | [^;"'] )*+ ; )
    | \b(?P<load> Include|Merge ) \s* "(?P<file>[^"]*)" \s* ;
    | \b(?P<call> (?:Shape|List)FromFile \s* [(\[] ) \s* "(?P<data>[^"]*)"
    | {_STRING}
    """,
    re.VERBOSE | re.DOTALL,
)

# gmsh chooses a reader by suffix, and runs as a script any file whose suffix it does not know.
_GEOMETRY = ("step", "stp", "iges", "igs", "brep", "stl")
_FORBIDDEN = re.compile(
    rf"""
    (?<![A-Za-z_])
    (?: System | SystemCall | NonBlockingSystemCall | OnelabRun | ExternalProcess | CommandLine
      | Solver | Plugin | Printf | Print | Save | CreateDir | LogFileName
      | StringToName | S2N  # these can spell any of the others
      | Include | MergeWithBoundingBox | Merge (?!\ "linked\d+\.(?:{"|".join(_GEOMETRY)})";)
    ) (?![A-Za-z0-9_])
    """,
    re.VERBOSE,
)


def vetted(path: Path) -> str:
    """The script to give gmsh. Files that it loads are linked into the working folder.

    Raises:
        Fault: The script could run a command, write a file, or load a script that is not checked.
    """
    script = _rewritten(path, [])
    if found := _FORBIDDEN.search(script):
        hint = (
            f' It takes one name in quotes, as in {found[0]} "part.geo";.'
            if found[0] in ("Include", "Merge")
            else ""
        )
        raise Fault(
            f"the script contains {found[0]}, which could run a command or change files.{hint} "
            "Remove it, or mesh the script with gmsh yourself and give the .msh file."
        )
    return script


def _rewritten(path: Path, loaded: list[Path]) -> str:
    def link(file: Path) -> str:
        # A new name, because gmsh would also run the script NAME.opt beside the original.
        suffix = file.suffix.lower()
        name = f"linked{len(loaded)}{suffix if suffix[1:] in _GEOMETRY else ''}"
        Path(name).symlink_to(file)
        return name

    def replace(piece: re.Match[str]) -> str:
        if piece["comment"] or piece["output"]:
            return " " + "\n" * piece[0].count("\n")  # gmsh's errors keep their line numbers
        if piece["call"]:
            file = included(path, piece["data"], loaded)
            return f'{piece["call"]}"{link(file)}"'
        if not piece["load"]:
            return piece[0]
        file = included(path, piece["file"], loaded)
        suffix = file.suffix.lower().removeprefix(".")
        if piece["load"] == "Include" or suffix == "geo":
            return _rewritten(file, loaded)
        if suffix not in _GEOMETRY:
            raise Fault(
                f"the script merges {file.name}, but only geo, {', '.join(_GEOMETRY)} files can "
                "be merged safely. Mesh the script with gmsh yourself and give the .msh file."
            )
        return f'Merge "{link(file)}";'

    return _PIECE.sub(replace, read_text(path)) + "\n"
