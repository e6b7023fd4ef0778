"""Cuts CPLEX LP text into tokens, in one pass."""

from __future__ import annotations

import re
from typing import NamedTuple

from jaxlp._files.text import ReadError, at_line

_TOKEN = re.compile(
    r"""[^\S\n]*(?:
      (?P<newline>\n) | (?P<comment>\\[^\n]*)
    | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<arrow><?->) | (?P<comparison>[<>]=?|=[<>=]?) | (?P<sign>[+-]) | (?P<colon>:)
    | (?P<name>[^\s<>=:+*^\\\[\]-](?:\[[^\s\[\]]*\]|[^\s<>=:+*^\\\[\]-])*)
    | (?P<other>\S) | \Z
    )""",
    re.VERBOSE,
)
# A row's name may hold what a variable's may not, such as a sign or a first digit.
_LABEL = re.compile(r"([^\s:<>=\\]{1,255})[^\S\n]{0,255}:")


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    start: int


class Tokens:
    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._next, line = text, [], 0, 1
        for match in _TOKEN.finditer(text):
            if (kind := match.lastgroup) == "newline":
                line += 1
            elif kind not in (None, "comment"):
                self._tokens.append(Token(kind, match[kind], line, match.start(kind)))
        self._end = Token("end", "", self._tokens[-1].line if self._tokens else 1, len(text))

    def peek(self, ahead: int = 0) -> Token:
        """The next token, or one after it; with −1, the last one taken."""
        index = self._next + ahead
        return self._tokens[index] if 0 <= index < len(self._tokens) else self._end

    def take(self) -> Token:
        self._next += 1
        return self.peek(-1)

    def starts_line(self) -> bool:
        return not self._next or self.peek(-1).line < self.peek().line

    def label(self) -> str | None:
        """Takes the name before a colon, if that comes next."""
        if (match := _LABEL.match(self._text, self.peek().start)) is None:
            return None
        while self.peek().start < match.end():
            self.take()
        return match[1]

    def error(self, message: str, token: Token | None = None) -> ReadError:
        token = token or self.peek()
        if token.kind == "end":
            return ReadError("the file is truncated: it does not finish with 'end'")
        start = max(self._text.rfind("\n", 0, token.start) + 1, token.start - 30)
        return at_line(token.line, self._text[start : start + 200].partition("\n")[0], message)
