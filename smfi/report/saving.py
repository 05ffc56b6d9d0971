"""Writing a table to a file, whole or not at all."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from smfi.errors import SmfiError
from smfi.report import latex, plain, web
from smfi.report.content import Content

_TEXTS = {".html": web.as_page, ".tex": latex.as_latex, ".md": plain.as_markdown}
_TEXTS[".txt"] = plain.as_text
SUFFIXES = (".docx", *_TEXTS, ".csv")


def destination(path: Any) -> Path:
    """The path, if a table can be saved there. It is cheap to check before a long fit."""
    if not isinstance(path, str | os.PathLike):
        raise SmfiError(f"Give a path, such as 'table.docx', not {type(path).__name__}.")
    target = Path(os.path.expanduser(path))
    if target.suffix.lower() not in SUFFIXES:
        raise SmfiError(
            f"The ending of {str(path)!r} names no format. Use one of {', '.join(SUFFIXES)}."
        )
    if not os.path.isdir(target.parent):
        raise SmfiError(f"There is no folder {str(target.parent)!r} to save in. Create it first.")
    return target


def write_atomically(path: Path, data: bytes) -> None:
    """A failure leaves any older file as it was. A link is followed, and permissions are kept."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".smfi-{secrets.token_hex(8)}.tmp")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "It is read-only")
        with open(draft, "xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise SmfiError(
            f"Cannot write {path}: {error.strerror}. Close it if it is open, or save elsewhere."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def save(content: Content, path: Any) -> None:
    target = destination(path)
    suffix = target.suffix.lower()
    if suffix == ".docx":
        from smfi.report.word import as_word  # python-docx is slow to import

        data = as_word(content)
    elif suffix == ".csv":
        data = plain.as_csv(content).encode("utf-8-sig")  # Excel needs the mark to read UTF-8
    else:
        data = f"{_TEXTS[suffix](content)}\n".encode()
    write_atomically(target, data)
