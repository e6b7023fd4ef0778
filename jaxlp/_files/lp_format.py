"""Reads the CPLEX LP format."""

from __future__ import annotations

import math
import re

from jaxlp._files.lp_tokens import Token, Tokens
from jaxlp._files.model import Draft, Row

SENSE = re.compile(r"(min|max)(imi[sz]e|imum)?", re.IGNORECASE)
_HEADINGS = {
    **dict.fromkeys(
        ("subject to", "such that", "st", "s.t.", "st.", "s.t", "lazy constraints"), "rows"
    ),
    **dict.fromkeys(("bound", "bounds"), "bounds"),
    **dict.fromkeys(("gen", "general", "generals", "int", "integer", "integers"), "integers"),
    **dict.fromkeys(("bin", "binary", "binaries"), "binaries"),
    **dict.fromkeys(("semi", "semis", "semi - continuous"), "semi-continuous variables"),
    "sos": "special ordered sets",
    "user cuts": "user cuts",
    "general constraints": "general constraints",
    "pwlobj": "a piecewise objective",
    "end": "end",
}
_FIRST_WORDS = {heading.split()[0] for heading in _HEADINGS}
_INFINITY = ("inf", "infinity")


class _Reader:
    def __init__(self, text: str) -> None:
        self.tokens, self.draft = Tokens(text), Draft()
        self._repeats: dict[str, int] = {}

    def read(self) -> Draft:
        tokens, draft = self.tokens, self.draft
        if not SENSE.fullmatch(tokens.peek().text):
            raise tokens.error("expected an LP file to begin with 'minimize' or 'maximize'")
        draft.maximize = tokens.take().text.lower().startswith("max")
        if tokens.peek().kind == "colon":
            tokens.take()
        if not self._heading():
            tokens.label()
            draft.offset = self._expression(draft.objective)
        if not self._heading():
            raise tokens.error("expected a sign, or the next section")

        section = ""
        while section != "end":
            if heading := self._heading():
                section, length = heading
                for _ in range(length):
                    tokens.take()
            elif section == "rows":
                self._row()
            elif section == "bounds":
                self._bound()
            elif section in ("integers", "binaries"):
                self._integer(binary=section == "binaries")
            else:
                raise tokens.error(f"this model has {section}, and is not an LP")
        if tokens.peek().kind != "end":
            raise tokens.error("expected nothing after 'end'")
        return draft

    def _heading(self) -> tuple[str, int] | None:
        """The section that starts here, and its length in tokens. A variable may share its name."""
        peek = self.tokens.peek
        if peek().text.lower() not in _FIRST_WORDS:
            return None
        for length in (3, 2, 1):
            words = [peek(k) for k in range(length)]
            section = _HEADINGS.get(" ".join(word.text.lower() for word in words))
            if section is None or words[-1].line > words[0].line:
                continue
            after = peek(length)
            goes_on = after.line == words[0].line
            opens_rows = section == "rows" and not self.draft.rows
            if after.kind == "colon" and opens_rows:
                return section, length + 1
            in_use = after.kind in ("comparison", "colon") or (
                goes_on
                and (after.text.lower() == "free" or (after.kind == "sign" and not opens_rows))
            )
            # In a list of integers, only a known column that shares its line is one of them.
            beside = goes_on or not self.tokens.starts_line()
            listed = (
                words[0].text in self.draft.columns
                and beside
                and after.kind != "end"
                and not opens_rows
            )
            return None if length == 1 and (in_use or listed) else (section, length)
        return None

    def _sign(self) -> int:
        sign = 1
        while self.tokens.peek().kind == "sign":
            sign *= -1 if self.tokens.take().text == "-" else 1
        return sign

    def _number(self) -> float:
        token, after = self.tokens.take(), self.tokens.peek()
        if after.start == token.start + len(token.text) and re.match(r"[,.]\d", after.text):
            hint = "; write decimals with a point" if after.text[0] == "," else ""
            raise self.tokens.error(f"{token.text + after.text!r} is not a number{hint}", token)
        return float(token.text)

    def _value(self) -> float:
        sign, token = self._sign(), self.tokens.peek()
        if token.kind == "number":
            return sign * self._number()
        if token.text.lower() not in _INFINITY:
            raise self.tokens.error("the line is malformed: expected a number")
        self.tokens.take()
        return sign * math.inf

    def _value_is_first(self) -> bool:
        """Whether a number and a comparison come next."""
        peek, ahead = self.tokens.peek, 0
        while peek(ahead).kind == "sign":
            ahead += 1
        word = peek(ahead).text
        infinite = word.lower() in _INFINITY and (ahead or word not in self.draft.columns)
        return (
            bool(peek(ahead).kind == "number" or infinite) and peek(ahead + 1).kind == "comparison"
        )

    def _expression(self, row: Row) -> float:
        """Adds the terms to the row, and returns the constant."""
        tokens, constant, first = self.tokens, 0.0, True
        while tokens.peek().kind == "sign" or (first and tokens.peek().kind in ("number", "name")):
            if first and tokens.starts_line() and self._heading():
                break
            first, factor, token = False, float(self._sign()), tokens.peek()
            if token.kind == "number":
                factor *= self._number()
                if math.isinf(factor):
                    raise tokens.error("a coefficient must be finite", token)
                if (
                    tokens.peek().kind != "name"
                    or (tokens.starts_line() and self._heading())
                    or self._ends_objective(row)
                ):
                    constant += factor
                    continue
            elif token.kind != "name":
                raise self._unexpected("expected a number or a variable")
            column = self.draft.column(tokens.take().text)
            row.entries[column] = row.entries.get(column, 0) + factor
        if tokens.peek().kind in ("other", "arrow"):
            raise self._unexpected("the line is malformed")
        return constant

    def _ends_objective(self, row: Row) -> bool:
        """In a model on one line, a constant may be followed at once by 'subject to'."""
        return row is self.draft.objective and (self._heading() or ("", 0))[1] > 1

    def _unexpected(self, message: str) -> Exception:
        token = self.tokens.peek()
        if token.text == "[":
            message = "this is a quadratic model, not an LP"
        elif token.kind == "arrow":
            message = "this model has indicator constraints, and is not an LP"
        return self.tokens.error(message)

    def _comparison(self) -> str:
        if self.tokens.peek().kind != "comparison":
            raise self._unexpected("expected a sign or a comparison")
        return self.tokens.take().text.strip("=") or "="

    def _limits(self, before: tuple[float, str] | None) -> tuple[float | None, float | None]:
        """The lower and upper limit, from a comparison before the subject and one after it."""
        limits: dict[str, float] = {}
        if before is not None:
            limits[{"<": ">", ">": "<", "=": "="}[before[1]]] = before[0]
        if before is None or self.tokens.peek().kind == "comparison":
            token, comparison = self.tokens.peek(), self._comparison()
            if limits and {comparison, *limits} != {"<", ">"}:
                raise self.tokens.error("expected both comparisons to point the same way", token)
            limits[comparison] = self._value()
        return limits.get(">", limits.get("=")), limits.get("<", limits.get("="))

    def _leading_limit(self) -> tuple[float, str] | None:
        return (self._value(), self._comparison()) if self._value_is_first() else None

    def _row(self) -> None:
        tokens, row, opening = self.tokens, Row(), self.tokens.peek()
        on_own_line, name = tokens.starts_line(), tokens.label()
        before, constant = self._leading_limit(), 0.0
        if before is not None and self._is_empty_row():
            low, high = self._empty_row_limits(before)
        else:
            constant = self._expression(row)
            low, high = self._limits(before)
        last = tokens.peek(-1)
        # What follows a right-hand side on its line might be more of that side.
        if (
            not on_own_line
            and name is None
            and (opening.kind == "sign" or last.line > opening.line)
        ):
            raise tokens.error("expected only a number on the right of a comparison", opening)
        # With no number to end it, a row might have run on into the next.
        if last.kind == "name" and last.text.lower() not in _INFINITY and last.line > opening.line:
            raise tokens.error("expected the variables on the left of the comparison", opening)
        row.low = -math.inf if low is None else low - constant
        row.high = math.inf if high is None else high - constant
        self.draft.rows[self._unique(name, opening)] = row

    def _is_empty_row(self) -> bool:
        """After a number and a comparison, whether just another number ends the row."""
        peek, ahead = self.tokens.peek, 0
        while peek(ahead).kind == "sign":
            ahead += 1
        return peek(ahead).kind == "number" and peek(ahead + 1).line > peek(ahead).line

    def _empty_row_limits(self, before: tuple[float, str]) -> tuple[float | None, float | None]:
        limit = self._value() - before[0]
        return None if before[1] == "<" else limit, None if before[1] == ">" else limit

    def _unique(self, name: str | None, opening: Token) -> str:
        unique = given = (
            name or f"HiGHS_R{len(self.draft.rows)}"
        )  # as solution files have always had
        while unique in self.draft.rows:
            self._repeats[given] = self._repeats.get(given, 1) + 1
            unique = f"{given}#{self._repeats[given]}"
        if name is not None and unique != name:
            self.draft.notes.append(
                f"line {opening.line}: a second row is named {name!r}; it is called {unique!r}"
            )
        return unique

    def _variable(self) -> Token:
        if self.tokens.peek().kind != "name":
            raise self.tokens.error("expected a variable")
        return self.tokens.take()

    def _bound(self) -> None:
        before, variable = self._leading_limit(), self._variable()
        if before is None and self.tokens.peek().text.lower() == "free":
            self.tokens.take()
            self.draft.bound(variable.text, variable.line, -math.inf, math.inf)
        else:
            self.draft.bound(variable.text, variable.line, *self._limits(before))

    def _integer(self, binary: bool) -> None:
        draft, name = self.draft, self._variable().text
        draft.column(name)
        draft.integers.add(name)
        if binary:
            draft.lower[name] = max(draft.lower.get(name, 0), 0)
            draft.upper[name] = min(draft.upper.get(name, 1), 1)


def read_lp(text: str) -> Draft:
    return _Reader(text).read()
