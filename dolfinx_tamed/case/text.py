"""Read TOML as people save it and type it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from dolfinx_tamed.errors import InputError, shorten, warn

MAX_BYTES = 4_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PASTED = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\x1a": ""})
_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})
# TOML allows only ASCII in a key without quotes.
_BARE_KEY = re.compile(r"(?m)(^|[{,.])([ \t]*)(\w*[^\W\x00-\x7f]\w*)(?=[ \t]*=)")
_BARE_FIELD = re.compile(r"(?mi)^([ \t]*(?:\[[ \t]*)?fields[ \t]*\.)([ \t]*)(\w*[^\W\x00-\x7f]\w*)")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"it cannot be read ({error.strerror}). Check the path, or write a case file with "
            "`dolfinx-tamed init`."
        ) from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"it is over the limit of {MAX_BYTES // 10**6} MB. Is it a case file?")
    return parse_toml(_decode(raw, path).replace("\r\n", "\n").replace("\r", "\n"))


def parse_toml(text: str) -> dict[str, Any]:
    """The table. Text that is not TOML gets a second try, with pasted characters mended."""
    mended = text.translate(_PASTED)
    for bare in () if text.isascii() else (_BARE_FIELD, _BARE_KEY):
        mended = bare.sub(r'\1\2"\3"', mended)
    for attempt in (text, mended, mended.translate(_QUOTES)):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            fault = error
    if not isinstance(fault, tomllib.TOMLDecodeError):
        reason = "it is nested too deeply" if isinstance(fault, RecursionError) else str(fault)
        raise InputError(f"it is not TOML: {shorten(reason, 90)}.")
    lines = text.rstrip("\n").split("\n")
    number = min(fault.lineno, len(lines))
    line = lines[number - 1].strip()
    raise InputError(f"line {number}, {shorten(line)[1:-1]}: {_advice(line, fault.msg)}")


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:  # UTF-16 with no mark
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"it is not whole {encoding} text. Save it again as UTF-8.") from None
    text = raw.decode("cp1252", "replace")
    if not re.sub("#.*", "", text).isascii():
        warn(f"{path} is not UTF-8, so it is read as Windows-1252. Save it as UTF-8 to be sure.")
    return text


def _advice(line: str, reason: str) -> str:
    key, equals, value = (part.strip() for part in line[:500].split("#")[0].partition("="))
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        return "this is given twice. Remove one."
    if equals and re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value):
        return f"a decimal comma. Write {key} = {value.replace(',', '.')}."
    if equals and "\\" in value:
        return "a backslash starts an escape in TOML. Write / in a path."
    if equals and value.lower() in ("true", "false"):
        return f"write {key} = {value.lower()}."
    if equals and value and not re.search(r"""["'\[\]{}=]""", value):
        return f"text and expressions need quotes. Write {key} = {shorten(value)}."
    return f"it is not TOML ({shorten(reason)[1:-1]}). Each line is [table] or key = value."
