"""CSV files that are safe to open in a spreadsheet."""

from pathlib import Path

import pandas as pd

_FORMULA = r"\s*[=+\-@\t\r]"
_NUMBER = r"\s*[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?\s*"


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe in front; numbers stay as they are."""
    safe = frame.reset_index(drop=True)
    for column in frame.select_dtypes(include=["object", "str", "category"]):
        safe[column] = _as_text(safe[column].astype("str"))
    safe.columns = pd.Index(_as_text(pd.Series(frame.columns, dtype="str")))
    safe.to_csv(path, index=False, lineterminator="\n")


def _as_text(cells: pd.Series) -> pd.Series:
    risky = cells[cells.str.match(_FORMULA, na=False)]
    risky = risky[~risky.str.fullmatch(_NUMBER)]
    return cells.mask(cells.index.isin(risky.index), "'" + risky) if len(risky) else cells
