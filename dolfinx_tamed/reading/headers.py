"""What the name of a table's column says about it."""

import re

from dolfinx_tamed.reading.units import METRES

_PLACE = (
    "co-?ord(inate)?s?|koordinate|pos(ition)?s?|loc(ation)?|points?|(cell ?)?cent(er|re|roid)s?"
)
_FILLER = rf"({_PLACE}|nodes?|axis|grid|mesh|in)"
_UNIT = f"({'|'.join(METRES)})"
_AXIS = re.compile(rf"({_FILLER} ?)*(?P<axis>[xyz])(c| ?{_FILLER})*( {_UNIT})?")
_NUMBERED_AXIS = re.compile(r"(points|coordinates|coords|cell ?centers?) ?(?P<axis>[012])")
_ALONG = re.compile(
    rf"({_PLACE}|depth|dist(ance)?|height|length|arc ?length|radius|r|s)( in)?( {_UNIT})?"
)
_REMARK = r"|unnamed \d+|(note|comment|remark)s?"
_ADDED = re.compile(
    rf"{_REMARK}|vtk.*|arc length|points magnitude|structured coordinates \d|block name|cell type"
)
_QUANTITY = re.compile(
    r"([abcfgmnpqtuvw]|phi|psi|eta|rho|mu|theta|[φϕψηρθ])( ?\d+| \w)?"
    r"|.*(temp|conc|dens|press|phase|frac|veloc|potential).*"
)
# Letters that name a curve's parameter or a coordinate about as often as a field.
_PARAMETER = re.compile(r"([abfgmnpqtw]|theta|rho|[θρ])( ?\d+| \w)?")
_COUNTER = re.compile(r"index|((node|point|cell|element|row) ?)?(id|number|no|nr)|node")


def bare(name: str) -> str:
    """Less its unit in brackets, and what follows that."""
    return re.sub(r"\s*[(\[].*", "", name)


def axis_of(name: str) -> str | None:
    """As in X (mm), x_m, x-coordinate, CoordinateX and ParaView's Points:0."""
    if found := _NUMBERED_AXIS.fullmatch(_words(name)):
        return "xyz"[int(found["axis"])]
    found = _AXIS.fullmatch(_words(name))
    return found["axis"] if found else None


def may_be_position(name: str) -> bool:
    """Whether it could be the coordinate of a 1D table, as depth could."""
    return bool(axis_of(name) or _ALONG.fullmatch(_words(name)))


def is_quantity(name: str) -> bool:
    """Whether it is the usual name of a field, or has a unit that is no length."""
    has_unit = bare(name) != name and not may_be_position(name)
    return not metres_in(name) and (has_unit or bool(_QUANTITY.fullmatch(_words(name))))


def may_be_parameter(name: str) -> bool:
    """Whether a quantity's name could as well be a position's, as t could and T could not."""
    return bool(_PARAMETER.fullmatch(_words(name))) and not name.startswith("T")


def is_remark(name: str) -> bool:
    return bool(re.fullmatch(_REMARK, _words(name)))


def is_bookkeeping(name: str, column: list[str]) -> bool:
    """Whether it is a remark, numbers the rows, or gives the one time of them all."""
    words = _words(name)
    if re.fullmatch(r"time( ?step)?", words):
        return len(set(column)) == 1
    is_counter = _COUNTER.fullmatch(words) and len(set(column)) == len(column)
    return bool(_ADDED.fullmatch(words) or (is_counter and all(map(_is_whole, column))))


def metres_in(name: str) -> float | None:
    """The unit of length that ends it."""
    words = re.findall(r"[^\W_]+", name.lower())[1:]
    return METRES.get(words[-1]) if words else None


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", bare(name).lower().replace("co-ord", "coord")))


def _is_whole(word: str) -> bool:
    return bool(re.fullmatch(r"\d+(\.0*)?|\d\.\d+[eE]\+\d+", word)) and float(word).is_integer()
