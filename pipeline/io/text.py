"""Text files, whichever editor saved them."""

import codecs
from pathlib import Path

from pipeline.errors import InputError
from pipeline.io.files import leading_bytes

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, label: str, notes: list[str], encoding: str | None = None) -> str:
    """Decode by byte-order mark, then as UTF-16 or UTF-8 where that fits, then as Windows-1252 with a note."""
    start = leading_bytes(path)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if not (marked or encoding) and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    content = path.read_bytes()
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError as error:
        raise InputError(label, f"'{encoding}' is not a known encoding", "Use a name such as 'cp1252'.") from error
    except UnicodeError as error:
        if marked or encoding:
            raise InputError(label, f"is not valid {marked or encoding}", "Save it again as UTF-8.") from error
        text = content.decode("cp1252", "replace")
        notes.append(f"{label} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(label, "is not a text file", "Check the path, or export it again as text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
