"""Rewrites one expression into the core's grammar. What it does not know, it leaves to the core."""

import re
from typing import NoReturn

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions.functions import FUNCTIONS, UNRESERVED
from roa_cert.core.expressions.parser import MAX_DEPTH, name_key
from roa_cert.reading import vocabulary
from roa_cert.reading.cursor import CLOSERS, Pieces
from roa_cert.reading.logic import NEGATIONS, LogicReader
from roa_cert.reading.names import Names
from roa_cert.reading.typesetting import Piece

_POWERS = ("^", "**", ".^")
_TABLE_ADVICE = "takes a value and two lists, as in interp(x, [0, 1], [2, 5])"
_CORE_FUNCTIONS = (*FUNCTIONS, *UNRESERVED)


class Respelling(LogicReader):
    """`result` is the text in the core's grammar."""

    def __init__(self, text: str, names: Names, readings: dict[str, str]) -> None:
        super().__init__(text, names, readings)
        self._depth = 0
        self.result = self._sequence()

    def _power(self, outer: str = "") -> Pieces:
        first = self._peek()
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ProblemError(
                f"nesting is deeper than the limit of {MAX_DEPTH} at column {first.start + 1}"
            )
        result = self._operand()
        if self._peek().text in _POWERS:
            before, sign, exponent = self._peek(-1), self._take(), []
            # In 2.^x the point is read as the number's, but it may be the operator's.
            kind = ".^" if before.text[-1] + sign.gap + sign.text == ".^" else sign.text
            if outer and ".^" in (outer, kind):  # MATLAB groups powers from the left
                self._refuse(first, "can be read in two ways; write (a^b)^c or a^(b^c)")
            while self._peek().text in ("+", "-"):
                exponent.append(self._take())
            if self._is_operand(self._peek()):
                exponent += self._power(kind)
            if exponent and self._is_euler(result):
                self._read(f"{first.text}^x", "exp(x)", "e")
                result = self._spelt(first, "exp({0})", exponent)
            else:
                result += [sign._replace(text=sign.text.lstrip(".")), *exponent]
        self._depth -= 1
        return result

    def _is_euler(self, operand: Pieces) -> bool:
        word = operand[0].text if len(operand) == 1 else ""
        return word == "exp(1)" or (word in ("e", "E") and word not in self._names)

    def _operand(self) -> Pieces:
        first = self._take()
        if first.kind == "name":
            return self._named(first)
        if first.text in CLOSERS:
            return self._spelt(first, "({0})", self._until(first, CLOSERS[first.text]))
        if first.text == "|":
            self._read("|x|", "abs(x)")
            return self._spelt(first, "abs({0})", self._until(first, "|"))
        if first.text in NEGATIONS:
            if (opener := self._take()).text != "(":
                self._refuse(first, "can be read in two ways; write not, or bracket the condition")
            self._read(f"{first.text}(c)", "not c")
            return self._spelt(first, "(not ({0}))", self._until(opener, ")"))
        if first.text == "√" and self._is_operand(under := self._peek()) and under.text != "√":
            root, after = self._operand(), self._peek().text
            is_open = under.kind == "name" and after.lstrip(".") in ("*", "/")
            if is_open or after in _POWERS:
                self._refuse(
                    first,
                    "can be read in two ways: the root may end there or go on; write sqrt(...)",
                )
            self._read("√x", "sqrt(x)")
            return self._spelt(first, "sqrt({0})", root)
        return [first]

    def _until(self, opener: Piece, closer: str) -> Pieces:
        inside = self._sequence(closer, *CLOSERS.values())
        self._close(opener, closer)
        return inside

    def _named(self, first: Piece) -> Pieces:
        names, module, word = self._names, "", first.text
        if word in vocabulary.MODULES and word not in names and self._peek().text == ".":
            module, word, self._at = (
                word,
                self._peek(1).text,
                min(self._at + 2, len(self._tokens) - 1),
            )
            if word in ("pi", "e", "E", "inf"):
                return self._spelt(first, "exp(1)" if word in "eE" else word)[:1]
        if module or word not in names:
            if (name := vocabulary.function_named(word)) and (
                call := self._call(first, module, word, name)
            ):
                return call
            if module and self._peek().text == "(":
                self._refuse_function(first, word)
            if module:
                self._refuse(first, "is not a known constant; write its value")
        is_signal = (
            word in names and self._peek(1).text in names.times and self._peek(2).text == ")"
        )
        if word in _CORE_FUNCTIONS and self._peek().text == "(" and not is_signal:
            return self._table(first) if word == "interp" else [first, *self._operand()]
        variable = self._variable(first)
        if self._peek().text in ("(", "[") and variable == [first] and word not in names:
            self._refuse_function(first, word)
        return variable

    def _refuse_function(self, first: Piece, word: str) -> NoReturn:
        listed = f"the functions are {' '.join(_CORE_FUNCTIONS)}{suggestion(word, FUNCTIONS)}"
        raise ProblemError(f"unknown function {shown(word)} at column {first.start + 1}; {listed}")

    def _variable(self, first: Piece) -> Pieces:
        names, word = self._names, first.text
        if names.hides_a_power(word):
            self._refuse(
                first, f"can be read in two ways; write {name_key(word)}, or the power with ^"
            )
        following = [self._peek(k).text for k in range(5)]
        is_quotient = following[:2] == ["/", "dt"] and following[2] not in _POWERS
        if is_quotient and word not in names and "dt" not in names:
            word = names.rate(word + "/dt") or word
            self._at += 2 * (word != first.text)
        if word not in names:
            with self._about(first):
                known = names.rate(word) or names.subscripted(word)
            word = known or vocabulary.CONSTANTS.get(word, word)
        if index := re.match(
            r"\( (\d{1,9}) \)|\[ (\d{1,9}) \]|\[ \[ (\d{1,9}) \] \]|\{ (\d{1,9}) \}",
            " ".join(following),
        ):
            vector = first.text.removesuffix("_")
            if names.is_vector(vector):
                self._at += len(index[0].split())
                with self._about(first):
                    word = names.entry(vector, int(index[index.lastindex or 0]))
            elif word not in names and word not in _CORE_FUNCTIONS and len(word) == 1:
                self._at += len(index[0].split())
                self._refuse(
                    first, f"is no state; write its name, one of {', '.join(names.states)}"
                )
        if self._peek().text.startswith("'"):
            primes = self._take().text
            word = names.rate(word + primes) or self._refuse(
                first, "is a derivative or a transpose, and no state; write out what it equals"
            )
        if word != first.text and not self._peek(-1).text.startswith("'"):
            self._read(self._written(first), word, re.sub(r"\d+", "", self._written(first)))
        if word in names and self._peek().text in ("(", "["):
            self._argument_of(first, word)
        return [first if word == first.text else first._replace(kind="new", text=word)]

    def _argument_of(self, first: Piece, word: str) -> None:
        """Pass over the (t) of x(t), and refuse any other bracket after a name of the user's."""
        opener, time, closer = (self._peek(k).text for k in range(3))
        if time not in self._names.times:
            raise ProblemError(
                f"an operator is missing in {shown(self._written(first) + opener)} at column "
                f"{first.start + 1}, as {word} is not a function; "
                f"did you mean {shown(word + '*' + opener)}?"
            )
        self._at = min(self._at + 3, len(self._tokens) - 1)
        if closer != CLOSERS[opener]:
            self._refuse(first, "is a value at another time; only the present state may be used")
        if word in self._names.parameters:
            self._refuse(
                first,
                "varies with time, but a parameter is constant; write its name alone",
            )
        self._read(self._written(first), word, "time")

    def _call(self, first: Piece, module: str, word: str, name: str) -> Pieces | None:
        """Read a call of the function `name`; or return None, to leave it to the core."""
        power = ""
        if self._peek().text in _POWERS and self._peek(1).text == "-" and self._peek(3).text == "(":
            power, self._at = f"{word}(x)^-{self._peek(2).text}", self._at + 3
            self._refuse(
                first, f"can be read in two ways; write the inverse, such as asin(x), or {power}"
            )
        if (
            self._peek().text in _POWERS
            and self._peek(1).text.isdigit()
            and self._peek(2).text == "("
        ):
            power, self._at = self._peek(1).text, self._at + 2
        if (opener := self._peek()).text not in ("(", "["):
            return None
        if name == "interp" and not power:
            return self._table(first)
        is_ours = word in _CORE_FUNCTIONS and opener.text == "(" and not module and not power
        if is_ours and name != "log" and self._peek(1).text != "[":
            return None
        dialect = module or ("Mathematica" if word[0].isupper() and opener.text == "[" else "")
        arguments, is_list = self._arguments(name)
        if name in ("min", "max") and module in ("np", "numpy", "jnp", "torch") and not is_list:
            self._refuse(first, f"takes an axis as its second argument; write {name}(a, b)")
        with self._about(first):
            vocabulary.refuse_spreadsheet(word)
            form = vocabulary.form(name, dialect, len(arguments))
        if name == "pow" and self._is_euler(arguments[0]):
            form = "exp({1})"
        form = f"({form}^{power})" if power else form
        if not is_ours:
            letters = {1: "x", 2: "ab", 3: "abc"}.get(len(arguments), "")
            written = f"{module}{'.' * bool(module)}{word}{'^' * bool(power)}{power}"
            meant = form.format(*letters) if letters else name
            meant = re.sub(r"(?<!\w)\((\w)\)", r"\1", meant[1:-1] if meant[0] == "(" else meant)
            self._read(written + opener.text + ", ".join(letters) + CLOSERS[opener.text], meant)
        return self._spelt(first, form, *arguments)

    def _table(self, first: Piece) -> Pieces:
        """Read the arguments of interp, whose lists keep their square brackets."""
        opener, arguments = self._take(), [self._sequence(",", *CLOSERS.values())]
        while self._peek().text == "," and len(arguments) < 3:
            self._take()
            arguments.append(self._row(first))
        if len(arguments) < 3 or self._peek().text == ",":
            self._refuse(first, _TABLE_ADVICE)
        self._close(opener, CLOSERS[opener.text])
        return self._spelt(first, "interp({0}, [{1}], [{2}])", *arguments)

    def _row(self, first: Piece) -> Pieces:
        if self._peek().text not in CLOSERS:
            self._refuse(first, _TABLE_ADVICE)
        opener = self._take()
        row = self._until(opener, CLOSERS[opener.text])
        is_spaced = any(part.gap and part.text in ("+", "-") for part in row[1:])
        if is_spaced and all(part.text != "," for part in row):  # MATLAB's [1 -2] has two entries
            self._refuse(opener, "can be read in two ways; put commas between its entries")
        return row

    def _arguments(self, name: str) -> tuple[list[Pieces], bool]:
        """Read the arguments in brackets, and tell whether they were given as one list."""
        openers, arguments, tight = [self._take()], list[Pieces](), None
        is_list = name in ("min", "max") and self._is_list()
        if is_list:
            openers.append(self._take())
        while True:
            if name == "clip" and len(arguments) == 1 and self._peek().text == "{":
                openers.append(self._take())
            arguments.append(self._sequence(",", *CLOSERS.values()))
            if not arguments[-1]:
                raise ProblemError(f"an argument is missing at column {self._peek().start + 1}")
            if self._peek().text != ",":
                break
            before, comma, after = self._peek(-1), self._take(), self._peek()
            is_tight = not comma.gap and not after.gap and before.text.isdigit()
            if is_tight and re.fullmatch(r"\d+([eE].*)?", after.text):
                tight = tight or (before, after)
        for opener in reversed(openers):
            self._close(opener, CLOSERS[opener.text])
        # Between digits, a comma may be a decimal one unless the arguments would then be too few.
        if tight and len(arguments) > vocabulary.fewest_arguments(name):
            left, right = tight
            raise ProblemError(
                f"{shown(f'{left.text},{right.text}')} can be read as one number or as two at "
                f"column {left.start + 1}; write {left.text}.{right.text}, "
                "or put a space after the comma"
            )
        return arguments, is_list
