"""Cuts CPLEX LP text into tokens, as they are asked for."""

from __future__ import annotations

import re
from typing import NamedTuple

from jaxlp._files.text import ReadError, at_line

NUMBER = r"(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
DASHES = "\u2010-\u2015\ufe58\ufe63\uff0d"  # as word processors put for a minus
# White space and comments: from a backslash to the line's end, or between slashes and stars.
BLANK = r"(?:\s|\\[^\n]*+|/\*(?:[^*]|\*(?!/))*+\*/)*+"
_MOST_NESTED = 4


def _brackets(depth: int) -> str:
    inner = f"|{_brackets(depth - 1)}" if depth else ""
    return rf"\[(?:[^\s\[\]]{inner})*+\]"


def _token_pattern(rest_of_name: str) -> re.Pattern[str]:
    return re.compile(
        rf"""{BLANK}(?:
          (?P<number>{NUMBER}) | (?P<arrow><?->) | (?P<comparison>[<>]=?|=[<>=]?|[≤≥])
        | (?P<sign>[+{DASHES}-]) | (?P<colon>:)
        | (?P<name>[^\s*^\[\]](?:{_brackets(_MOST_NESTED)}|{rest_of_name})*+)
        | (?P<other>\S) | (?P<end>\Z)
        )""",
        re.VERBOSE,
    )


_TOKEN = _token_pattern(r"(?!/\*)[^\s<>=≤≥:+*^\\\[\]-]")
_SPACED_TOKEN = _token_pattern(r"[^\s<>=≤≥:^\\\[\]]|:(?=\S)")
# A row's name may hold what a variable's may not, such as a sign or a first digit.
_LABEL = re.compile(rf"((?:{_brackets(_MOST_NESTED)}|[^\s:<>=\\\[]){{1,255}}+)[^\S\n]{{0,255}}:")
_SPACED_LABEL = re.compile(r"([^\s<>=\\]{1,255})[^\S\n]{0,255}:(?!\S)")


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    start: int

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


class Tokens:
    """With `spaced`, only white space and comparisons end a name."""

    def __init__(self, text: str, spaced: bool) -> None:
        self.text = text
        self._token, self._label = (_SPACED_TOKEN, _SPACED_LABEL) if spaced else (_TOKEN, _LABEL)
        self._seen = [Token("start", "", 1, 0)]  # the last one taken, and those looked ahead to
        self._next = 1

    def peek(self, ahead: int = 0) -> Token:
        """The next token, or one after it; with −1, the last one taken."""
        seen, index = self._seen, self._next + ahead
        while index >= len(seen):
            last = seen[-1]
            match = self._token.match(self.text, last.stop)
            assert match is not None and match.lastgroup is not None
            kind = match.lastgroup
            line = last.line + self.text.count("\n", last.stop, match.start(kind))
            seen.append(Token(kind, match[kind], line, match.start(kind)))
        return seen[index]

    def take(self) -> Token:
        token = self.peek()
        self._next += 1
        if self._next == len(self._seen):
            self._seen, self._next = [token], 1
        return token

    def skip_to(self, stop: int, kind: str) -> None:
        """Past text that has been read in another way, and that ends in a token of this kind."""
        last = self.peek(-1)
        line = last.line + self.text.count("\n", last.stop, stop)
        self._seen, self._next = [Token(kind, "", line, stop)], 1

    def starts_line(self) -> bool:
        return self.peek(-1).line < self.peek().line

    def next_label(self, ahead: int = 0) -> re.Match[str] | None:
        match = self._label.match(self.text, self.peek(ahead).start)
        return match if match and match[1].count("(") <= match[1].count(")") else None

    def label(self) -> str | None:
        """Takes the name before a colon, if that comes next."""
        if (match := self.next_label()) is None:
            return None
        self.skip_to(match.end(), "colon")
        return match[1]

    def error(self, message: str, token: Token | None = None) -> ReadError:
        token = token or self.peek()
        if token.kind == "end":
            return ReadError("the file is truncated: it does not finish with 'end'")
        start = max(self.text.rfind("\n", 0, token.start) + 1, token.start - 30)
        return at_line(token.line, self.text[start : start + 200].partition("\n")[0], message)
