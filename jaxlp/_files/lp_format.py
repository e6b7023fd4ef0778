"""Reads the CPLEX LP format."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from jaxlp._files import lp_plain
from jaxlp._files.draft import Draft, Row
from jaxlp._files.lp_names import (
    FIRST_WORDS,
    HEADINGS,
    INFINITY,
    fault_of,
    joins_others,
    may_join_others,
)
from jaxlp._files.lp_tokens import Token, Tokens
from jaxlp._files.writers import GUROBI_MARK, has_mark

SENSE = re.compile(r"(min|max)(imi[sz]e|imum)?", re.IGNORECASE)


class _Reader:
    def __init__(self, text: str) -> None:
        self._spaced = has_mark(text, GUROBI_MARK)
        self.tokens, self.draft = Tokens(text, self._spaced), Draft()
        self._joined: list[Token] = []  # names that may turn out to be several
        self._section = "objective"
        self._repeats: dict[str, int] = {}

    def read(self) -> Draft:
        tokens, draft = self.tokens, self.draft
        if not SENSE.fullmatch(tokens.peek().text):
            raise tokens.error("expected an LP file to begin with 'minimize' or 'maximize'")
        draft.maximize = tokens.take().text.lower().startswith("max")
        if tokens.peek().kind == "colon":
            tokens.take()
        if not self._heading():
            self._label()
            draft.offset = self._expression(draft.objective)
        if not self._heading():
            raise tokens.error("expected a sign, or the next section")

        while self._section != "end":
            if self._section in ("rows", "bounds") and tokens.starts_line():
                self._in_bulk(
                    lp_plain.read_rows if self._section == "rows" else lp_plain.read_bounds,
                    "number",
                )
            if heading := self._heading():
                self._section, length = heading
                for _ in range(length):
                    tokens.take()
            elif self._section == "rows":
                self._row()
            elif self._section == "bounds":
                self._bound()
            elif self._section in ("integers", "binaries"):
                self._integers(binary=self._section == "binaries")
            else:
                raise tokens.error(f"this model has {self._section}, and is not an LP")
        if tokens.peek().kind != "end":
            raise tokens.error("expected nothing after 'end'")
        for token in self._joined:
            if joins_others(token.text, draft.columns):
                raise tokens.error(
                    f"{token.text!r} may be one variable, or made of others; "
                    "put spaces around signs, and coefficients first",
                    token,
                )
        return draft

    def _in_bulk(self, read: Callable[..., int], last_kind: str, *row: Row) -> None:
        start = self.tokens.peek(-1).stop
        if (stop := read(self.draft, *row, self.tokens.text, start)) > start:
            self.tokens.skip_to(stop, last_kind)

    def _heading(self) -> tuple[str, int] | None:
        """The section that starts here, and its length in tokens. A variable may share its name."""
        peek = self.tokens.peek
        if peek().text.lower() not in FIRST_WORDS:
            return None
        for length in (3, 2, 1):
            words = [peek(k) for k in range(length)]
            section = HEADINGS.get(" ".join(word.text.lower() for word in words))
            if section is None or words[-1].line > words[0].line:
                continue
            opens_rows = section == "rows" and (
                length > 1 or (self._section != "rows" and not self.draft.rows)
            )
            if peek(length).kind == "colon" and opens_rows:
                return section, length + 1
            return None if length == 1 and self._is_name(section, opens_rows) else (section, length)
        return None

    def _is_name(self, section: str, opens_rows: bool) -> bool:
        """Whether the next word, which spells the heading of this section, is a name."""
        word, after = self.tokens.peek(), self.tokens.peek(1)
        goes_on, is_list = after.line == word.line, section not in ("rows", "bounds", "end")
        if opens_rows and self._section == "objective" and not goes_on:
            return False  # a comparison on the next line is then a first row with no terms
        if after.kind in ("comparison", "colon") or (goes_on and after.text.lower() == "free"):
            return True
        if after.kind == "end" or opens_rows:
            return False
        if after.kind == "sign":
            return goes_on or section not in ("rows", "bounds")
        if self._section == "objective":  # no list comes before the rows
            return is_list and after.text.lower() in FIRST_WORDS
        listing = self._section in ("integers", "binaries")
        return word.text in self.draft.columns and (
            listing or goes_on or not self.tokens.starts_line()
        )

    def _note_heading(self, name: str, line: int) -> None:
        if name.lower() in HEADINGS:
            self.draft.notes.append(
                f"line {line}: {name!r} spells a heading, but is read as a name"
            )

    def _label(self) -> str | None:
        line, name = self.tokens.peek().line, self.tokens.label()
        self._note_heading(name or "", line)
        return name

    def _column(self, token: Token) -> int:
        if token.text not in self.draft.columns:
            if fault := fault_of(token.text, self._spaced):
                raise self.tokens.error(f"{token.text[:40]!r} is no name: it {fault}", token)
            self._note_heading(token.text, token.line)
            self._joined += [token] * may_join_others(token.text)
        return self.draft.column(token.text)

    def _sign(self) -> int:
        sign = 1
        while self.tokens.peek().kind == "sign":
            sign *= -1 if self.tokens.take().text != "+" else 1
        return sign

    def _number(self) -> float:
        token, after = self.tokens.take(), self.tokens.peek()
        if after.start == token.stop and re.match(r"[,.]\d", after.text):
            hint = "; write decimals with a point" if after.text[0] == "," else ""
            raise self.tokens.error(f"{token.text + after.text!r} is not a number{hint}", token)
        glued = after.start == token.stop and after.kind == "name"
        if glued and (self._spaced or not re.match(r"\w", after.text)):
            raise self.tokens.error(
                f"{token.text + after.text!r} is neither a number nor a term", token
            )
        return float(token.text)

    def _value(self) -> float:
        sign, token = self._sign(), self.tokens.peek()
        if token.kind == "number":
            return sign * self._number()
        if token.text.lower() not in INFINITY:
            raise self.tokens.error("the line is malformed: expected a number")
        self.tokens.take()
        return sign * math.inf

    def _value_is_first(self) -> bool:
        """Whether a number and a comparison come next."""
        peek, ahead = self.tokens.peek, 0
        while peek(ahead).kind == "sign":
            ahead += 1
        word = peek(ahead).text
        infinite = word.lower() in INFINITY and (ahead or word not in self.draft.columns)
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
            column = self._column(tokens.take())
            row.entries[column] = row.entries.get(column, 0) + factor
            self._in_bulk(lp_plain.read_terms, "name", row)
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
        text = self.tokens.take().text
        return {"≤": "<", "≥": ">"}.get(text, text.strip("=") or "=")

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
        on_own_line, name = tokens.starts_line(), self._label()
        before, constant = self._leading_limit(), 0.0
        if before is not None and self._is_empty_row(labelled=name is not None):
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
        if last.kind == "name" and last.text.lower() not in INFINITY and last.line > opening.line:
            raise tokens.error("expected the variables on the left of the comparison", opening)
        row.low = -math.inf if low is None else low - constant
        row.high = math.inf if high is None else high - constant
        self.draft.rows[self._unique(name, opening)] = row

    def _is_empty_row(self, labelled: bool) -> bool:
        """After a number and a comparison, whether just another number ends the row."""
        peek, ahead = self.tokens.peek, 0
        while peek(ahead).kind == "sign":
            ahead += 1
        after = peek(ahead + 1)
        if peek(ahead).kind != "number" or after.line == peek(ahead).line:
            return False
        is_heading = after.text.lower() in FIRST_WORDS and peek(ahead + 2).kind not in (
            "sign",
            "comparison",
        )
        if after.kind == "number" or is_heading or self.tokens.next_label(ahead + 1):
            return True
        if not labelled:
            raise self.tokens.error(
                "this row may be empty, or go on in the next line; name the rows"
            )
        return False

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

    def _variables(self) -> list[str]:
        """One, or several that are known and have commas between them."""
        tokens, first = self.tokens, self.tokens.peek()
        if first.kind != "name":
            raise tokens.error("expected a variable")
        text = tokens.take().text
        while text.endswith(",") and tokens.peek().kind == "name" and not tokens.starts_line():
            text += tokens.take().text
        names = text.split(",")
        if text not in self.draft.columns and all(name in self.draft.columns for name in names):
            self.draft.notes.append(f"line {first.line}: {text!r} is read as a list of variables")
            return names
        if text != first.text:
            raise tokens.error("expected one variable, or a list of known ones", first)
        self._column(first)
        return [text]

    def _bound(self) -> None:
        before, line, names = self._leading_limit(), self.tokens.peek().line, self._variables()
        is_free = before is None and self.tokens.peek().text.lower() == "free"
        if is_free:
            self.tokens.take()
        limits = (-math.inf, math.inf) if is_free else self._limits(before)
        for name in names:
            if is_free and self._has_just_an_upper_bound(name):
                self.draft.bound(name, line, -math.inf)
                self.draft.notes.append(
                    f"line {line}: {name!r} is free after an upper bound. It keeps that bound, as "
                    "python-mip and CBC mean it; other readers drop it"
                )
            else:
                self.draft.bound(name, line, *limits)

    def _has_just_an_upper_bound(self, name: str) -> bool:
        """Whether that is the last bound so far, and there is no lower one."""
        draft = self.draft
        is_last = next(reversed(draft.upper), None) == name
        return is_last and name not in draft.lower and draft.upper[name] < math.inf

    def _integers(self, binary: bool) -> None:
        draft = self.draft
        for name in self._variables():
            draft.integers.add(name)
            if binary:
                draft.lower[name] = max(draft.lower.get(name, 0), 0)
                draft.upper[name] = min(draft.upper.get(name, 1), 1)


def read_lp(text: str) -> Draft:
    return _Reader(text).read()
