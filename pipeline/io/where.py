"""The `where` setting: an SQL condition on a table's columns, run by SQLite on a private copy."""

import re
import sqlite3
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError, listed
from pipeline.io.tables import Table

_ALLOWED = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION)


def matches(table: Table, condition: str) -> NDArray[np.bool_]:
    """Which rows meet the condition. Column names match in any letter case."""
    # SQLite would take a misspelt "name" for a string, and quietly match nothing; `name` is always a column.
    condition = re.sub(r"('(?:[^']|'')*'|`[^`]*`)|\"([^\"`]*)\"", lambda found: found[1] or f"`{found[2]}`", condition)
    used = [column for column in table.frame.columns if column.lower() in condition.lower()]
    names = ["`" + column.replace("`", "``") + "` NUMERIC" for column in used]
    cells = [table.numbers(c, strict=False) if table.holds_numbers(c) else table.text(c) for c in used]
    cells = [
        values.astype(object).where(values.notna(), table.text(column)).replace("", None)
        for column, values in zip(used, cells, strict=True)
    ]
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            database.execute(f"CREATE TABLE records ({', '.join(['_position', *names])})")
            rows = zip(range(len(table.frame)), *cells, strict=True)
            database.executemany(f"INSERT INTO records VALUES ({', '.join('?' * (len(used) + 1))})", rows)
            database.set_authorizer(lambda action, *_: sqlite3.SQLITE_OK if action in _ALLOWED else sqlite3.SQLITE_DENY)
            found = [row[0] for row in database.execute(f"SELECT _position FROM records WHERE ({condition})")]
    except sqlite3.Error as error:
        remedy = f"Write it like NAME = 'text' AND SIZE > 2. The columns are {listed(table.frame.columns, 25)}."
        raise InputError(table.label, f"the condition in `where` fails ({error})", remedy) from error
    return np.isin(np.arange(len(table.frame)), found)


def equals(column: str, value: str) -> str:
    """A condition in which both the column's name and the value are only ever text."""
    return "`{}` = '{}'".format(column.replace("`", "``"), value.replace("'", "''"))
