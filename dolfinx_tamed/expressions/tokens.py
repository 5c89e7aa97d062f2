"""Split the text of an expression into numbers, names and operators."""

import re
import unicodedata
from typing import NamedTuple


class Unreadable(Exception):
    """Why an expression is refused. The caller adds which one it was."""


class Token(NamedTuple):
    kind: str  # "number", "name", "operator", "text" or "end"
    text: str


_PASTED = {"−": "-", "–": "-", "‐": "-", "·": "*", "⋅": "*", "×": "*", "∗": "*", "÷": "/"}
_PASTED |= {"^": "**", "≤": "<=", "≥": ">=", "\u200b": "", "\ufeff": ""}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NAME = r"[^\W\d]\w*"
_QUOTED = re.compile(r"""("[^"]*"|'[^']*'|[“„][^“”]*[“”]|‘[^’]*’)""")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    rf"|(?:(?:np|numpy|math|ufl|sympy|sp)\.)?(?P<name>{_NAME})"
    r"|(?P<operator>\*\*|<=|>=|[-+*/%(),<>\[\]]))"
)


def normal_name(name: str) -> str:
    """One spelling for look-alikes such as µ and μ, or ϵ and ε."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


def tokenise(text: str) -> list[Token]:
    """The tokens of an expression, closed by one of kind "end". Quoted text stays as it is."""
    tokens = []
    for k, piece in enumerate(_QUOTED.split(text)):
        tokens += [Token("text", piece[1:-1])] if k % 2 else _unquoted(piece)
    return [*tokens, Token("end", "")]


def _unquoted(text: str) -> list[Token]:
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"**{m[0].translate(_SUPERSCRIPTS)} ", text)
    text = text.translate(str.maketrans(_PASTED)).strip()
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position:].lstrip()[0]
            raise Unreadable(
                f"the character {character!r} has no meaning here. Use numbers, names, "
                "parentheses, + - * / % ** < <= > >=, and the words and, or, not."
            )
        kind = str(match.lastgroup)
        tokens.append(Token(kind, normal_name(match[kind])))
        position = match.end()
    return tokens
