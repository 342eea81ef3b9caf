"""Files are written aside and then moved into place, so that a failure keeps the earlier ones."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path


def stage(folder: Path) -> Path:
    """A new hidden folder in ``folder``, and so on its file system. The caller removes it."""
    folder.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=".tv_partial_", dir=folder.resolve()))


def publish(files: Sequence[Path], folder: Path) -> None:
    """Move staged files into ``folder`` under their names, in order: all of them, or none."""
    targets = [folder / file.name for file in files]
    for file, target in zip(files, targets, strict=True):
        if target.exists():
            if not (target.is_file() and os.access(target, os.W_OK)):
                raise PermissionError(f"{target} is there already, and is not a writable file")
            shutil.copymode(target, file)
    earlier = Path(tempfile.mkdtemp(dir=files[0].parent))
    moves = []
    for file, target in zip(files, targets, strict=True):
        if os.path.lexists(target) and file is not files[-1]:  # Nothing can fail after the last.
            moves.append((target, earlier / target.name))
        moves.append((file, target))
    done = []
    try:
        for source, destination in moves:
            os.replace(source, destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            os.replace(destination, source)
        raise
