"""The one way to write a person's file. After a failure, the old file is whole."""

import itertools
import os
import secrets
from functools import partial
from pathlib import Path

from saea_torch import _notices

PathLike = str | os.PathLike[str]


def read_existing(path: PathLike) -> bytes:
    """What the file holds now. Nothing, if it is missing or is a device or a pipe."""
    path = Path(path).expanduser()
    return path.read_bytes() if path.is_file() else b""


def save(path: PathLike, data: bytes, replacing: bytes, like: Path | None = None) -> None:
    """Write beside the file, and rename.

    Args:
        replacing: What the caller found in the file, and knows to be safe to lose. If it holds
            anything else by now, it stays.
        like: The file whose permissions it takes, by default the one that it replaces.
    """
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():
        path.write_bytes(data)
        return
    path = path.resolve()  # a link stays a link
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only.")
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}")
    model = like or path
    opener = partial(os.open, mode=0o600 if model.exists() else 0o666)  # never briefly public
    try:
        with open(draft, "xb", opener=opener) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if model.exists():
            _copy_permissions(model, draft)
        if read_existing(path) != replacing:
            raise OSError("another program has changed it meanwhile")
        draft.replace(path)
    except OSError as error:
        cause = error.strerror or error
        raise type(error)(f"Cannot write {path} ({cause}). It is as it was.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _copy_permissions(model: Path, path: Path) -> None:
    """What the model's group may do, no other group may."""
    mode, group = model.stat().st_mode & 0o7777, model.stat().st_gid
    if path.stat().st_gid != group:
        try:
            os.chown(path, -1, group)
        except OSError:
            mode &= ~0o070
    path.chmod(mode)


def keep_a_copy(path: PathLike, data: bytes) -> None:
    """Of a file that is about to be replaced, and may hold somebody's work."""
    path = Path(path).expanduser()
    names = (path.with_name(f"{path.stem}.old{k}{path.suffix}") for k in itertools.count(1))
    save(copy := next(name for name in names if not name.exists()), data, b"", like=path)
    _notices.warn(f"{path} differed from what replaces it. The old one is now {copy}.")
