"""The CSV table of a sweep. It is also the journal from which a killed sweep resumes."""

import csv
import io
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from roa_cert.core.errors import ProblemError
from roa_cert.core.model.tables import Spec
from roa_cert.files import PathLike, require_writable, write_atomically, writing

NUMBERS = ("proved_level", "upper_bound", "gap", "volume", "seconds")
# `sweep` identifies the problem, the grid and the options. It is last, so it also shows that a
# row was written to its end.
COLUMNS = ("status", *NUMBERS[:-1], "limited_by", "method", "seconds", "message", "sweep")
INNER = "inner_level"  # a column after proved_level, unless the loop is ideal
SHARES = ("start_share", "simulated_share")
SHARE_ERROR = "simulated_share_error"
# What the methods that follow motions give in place of the bracket.
FLOWPIPE_COLUMNS = {"basin": (*SHARES, SHARE_ERROR), "verify": ("start_share", "arrival_time")}
REQUIREMENT_KEYS = ("status", "slack", "time")
_FORMULA_STARTS = ("=", "+", "-", "@")
_MAX_BYTES = 200_000_000

Row = dict[str, Any]


def requirement_columns(spec: Spec) -> list[str]:
    """Head each by its name, or failing that its number. The prefix keeps a name from being run."""
    numbers = [str(k) for k in range(1, len(spec.get("require", ())) + 1)]
    names = [str(table.get("name", "")) for table in spec.get("require", ())]
    labels = [name if name and name.isprintable() else k for name, k in zip(names, numbers)]
    labels = labels if len({*labels}) == len(labels) else numbers
    return [f"require.{label}.{key}" for label in labels for key in REQUIREMENT_KEYS]


class Table:
    """Holds the finished rows by their points. With a path, each is on the disk once added."""

    def __init__(
        self,
        varied: list[str],
        points: Sequence[tuple[float, ...]],
        identity: str,
        has_inner: bool = False,
        method: str = "auto",
        requirements: Sequence[str] = (),
    ) -> None:
        self.varied, self.points, self.identity = varied, points, identity
        first = FLOWPIPE_COLUMNS.get(method, COLUMNS[1:2])
        second = requirements if method in FLOWPIPE_COLUMNS else COLUMNS[2:4]
        self._numbers = {*varied, *NUMBERS, *first, INNER}
        self._numbers |= {column for column in second if not column.endswith(".status")}
        self.header = [*varied, "status", *first, *[INNER] * has_inner, *second, *COLUMNS[4:]]
        self._rows: dict[tuple[float, ...], Row] = {}
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def rows(self) -> list[Row]:
        return [self._rows[point] for point in self.points if point in self._rows]

    @property
    def pending(self) -> list[tuple[float, ...]]:
        return [point for point in self.points if point not in self._rows]

    def add(self, point: tuple[float, ...], outcome: Row) -> None:
        row = dict.fromkeys(self.header) | outcome | dict(zip(self.varied, point))
        row = {name: row[name] for name in self.header} | {"sweep": self.identity}
        self._append([row.values()])
        self._rows[point] = row

    @contextmanager
    def kept_in(self, path: PathLike) -> Iterator[None]:
        """Resume from `path` and append to it; at the end, put its rows in the grid's order."""
        require_writable(path)
        with ExitStack() as stack:
            with writing(path):
                self._file = stack.enter_context(open(path, "a+b", buffering=0))
                _lock(self._file, path)
                self._resume(self._file, path)
            yield
        write_atomically(path, _lines([self.header, *(row.values() for row in self.rows)]))

    def _append(self, rows: Iterable[Iterable[Any]]) -> None:
        if self._file is not None:
            with writing(self._file.name):
                data = _lines(rows)
                while data:
                    data = data[os.write(self._file.fileno(), data) :]
                os.fsync(self._file.fileno())

    def _resume(self, file: IO[bytes], path: PathLike) -> None:
        size = file.seek(0, os.SEEK_END)
        if not size:
            self._append([self.header])
            return
        refusal = f"{path} exists, and {{}}; it was left as it is: remove it or choose another name"
        file.seek(0)
        lines = file.read().splitlines(keepends=True) if size <= _MAX_BYTES else [b""]
        if (header := _cells(lines[0])) == [name for name in self.header if name != SHARE_ERROR]:
            self.header = header  # an earlier release began it
        if header != self.header:
            is_sweep = tuple(header[4 - len(COLUMNS) :]) == COLUMNS[4:]
            cause = "holds a sweep of other names" if is_sweep else "is not a sweep's table"
            raise ProblemError(refusal.format(cause))
        last = _cells(lines[-1])
        is_cut = len(last) < len(header) or last[-1] != self.identity
        is_ours = len(last) < len(header) or self.identity.startswith(last[-1])
        torn = lines.pop() if is_cut and is_ours and not lines[-1].endswith(b"\n") else b""
        known = set(self.points)
        for number, cells in enumerate(map(_cells, lines[1:]), 2):
            if len(cells) == len(header) and cells[-1] not in (self.identity, ""):
                cause = "holds another sweep (the problem, the grid or an option differs)"
                raise ProblemError(refusal.format(cause))
            if any(cells):
                row = self._parsed(cells)
                point = tuple(row.get(name, 0.0) for name in self.varied)
                if not row or point not in known:
                    raise ProblemError(refusal.format(f"its line {number} is damaged"))
                self._rows[point] = row
        file.truncate(size - len(torn))
        if not lines[-1].endswith(b"\n"):
            file.write(b"\n")

    def _parsed(self, cells: list[str]) -> Row:
        if len(cells) != len(self.header) or cells[-1] != self.identity:
            return {}
        row: Row = {name: cell or None for name, cell in zip(self.header, cells)}
        if str(row["message"]).startswith(tuple("'" + sign for sign in _FORMULA_STARTS)):
            row["message"] = row["message"][1:]
        try:
            keys = row.keys() & self._numbers
            return row | {key: row[key] and float(row[key]) for key in keys}
        except ValueError:
            return {}


def _cells(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8-sig", errors="replace")]), [])
    except csv.Error:
        return ["?"]


def _lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    # A spreadsheet would run text that starts like a formula.
    csv.writer(text, lineterminator="\n").writerows(
        ["'" + v if isinstance(v, str) and v.startswith(_FORMULA_STARTS) else v for v in row]
        for row in rows
    )
    return text.getvalue().encode(errors="replace")


def _lock(file: IO[bytes], path: PathLike) -> None:
    """Keep a second sweep out of the table. The lock ends with the process, however that ends."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ProblemError(f"another sweep is writing {path} now") from None
        except OSError:  # some network file systems have no locks
            pass
