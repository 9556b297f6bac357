"""Writing a file so that it holds either all of the new content or all of the old."""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path


def write_whole(file: str | os.PathLike[str], content: bytes) -> None:
    """Write beside it and then rename, so that no error, interrupt or full disk loses the old."""
    path = Path(os.path.realpath(file))  # a link stays one
    if not _can_be_replaced(path):
        Path(file).write_bytes(content)
        return
    beside = path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}")
    try:
        with open(beside, "xb") as opened:
            if path.exists():
                shutil.copymode(path, beside)
            opened.write(content)
            opened.flush()
            os.fsync(opened.fileno())
        os.replace(beside, path)
    finally:
        beside.unlink(missing_ok=True)


def _can_be_replaced(path: Path) -> bool:
    """A pipe or a device cannot. A missing folder or a read-only file must raise as it would."""
    is_plain = not path.exists() or (path.is_file() and os.access(path, os.W_OK))
    return is_plain and os.access(path.parent, os.W_OK)
