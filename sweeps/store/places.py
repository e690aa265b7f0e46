"""Where a store lives. This is the one place that interprets a location.

Keys are paths below the store's root. A *permit* is a key that a run holds: a write that names
one takes effect only while it exists, however long the writer was held up.
"""

import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

from sweeps.errors import SweepError

Location = str | os.PathLike[str]

_UNFINISHED_FILE = re.compile(r"\.[0-9a-f]{32}\.partial")


class Revoked(SweepError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "This run has lost its claim on the store: it was cancelled, another run took over "
            "while it did not respond, or the store was moved. See `sweeps status`."
        )


class Room(NamedTuple):
    size: int
    files: int | None


class Place(Protocol):
    url: str
    """The location, spelled so that it means the same to another process."""

    def is_vacant(self) -> bool:
        """Whether a store can be made here without touching anything that exists."""

    def room(self) -> Room | None:
        """What is free, if that can be known."""

    def read(self, key: str) -> bytes | None: ...

    def names(self, key: str) -> list[str]:
        """What lies directly below a key."""

    def create(self, key: str, data: bytes) -> bool:
        """Write unless the key exists. Of several who try at once, one gets True."""

    def write(self, key: str, data: bytes, permit: str | None = None) -> None:
        """Replace a file in one step."""

    def delete(self, key: str, permit: str | None = None) -> None: ...

    def grant(self, permit: str) -> None: ...

    def holds(self, permit: str) -> bool: ...

    def revoke(self, permit: str) -> None: ...


def place_of(location: Location) -> Place:
    text = os.fspath(location)
    if text.lower().startswith("s3://"):
        from sweeps.store.bucket import Bucket

        return Bucket(text)
    # pathlib turns "s3://" into "s3:/", which must not become a folder.
    if not text or "://" in text or text.lower().startswith("s3:/"):
        raise SweepError(f"The store must be a folder or s3://BUCKET/PATH, not {text!r}.")
    return Folder(Path(text).expanduser().absolute())


class Folder:
    """A permit is a folder through which its files pass, so the file system itself enforces it."""

    def __init__(self, root: Path) -> None:
        self.root, self.url = root, str(root)

    def is_vacant(self) -> bool:
        if not self.root.is_dir():
            return not os.path.lexists(self.root)
        return all(_UNFINISHED_FILE.fullmatch(path.name) for path in self.root.iterdir())

    def room(self) -> Room | None:
        existing = next(path for path in (self.root, *self.root.parents) if path.exists())
        usage = shutil.disk_usage(existing)
        counts = os.statvfs(existing) if hasattr(os, "statvfs") else None
        # Some file systems report a total of zero, for "no fixed limit".
        files = counts.f_favail if counts and counts.f_files else None
        return Room(usage.free, files) if usage.total else None

    def read(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None

    def names(self, key: str) -> list[str]:
        try:
            return os.listdir(self.root / key)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def create(self, key: str, data: bytes) -> bool:
        target = self.root / key
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = _draft_in(target.parent)
        try:
            _save(draft, data)
            try:
                os.link(draft, target)
            except OSError:  # Either it exists, or this file system has no hard links.
                _save(target, data)
        except FileExistsError:
            return False
        finally:
            draft.unlink(missing_ok=True)
        return True

    def write(self, key: str, data: bytes, permit: str | None = None) -> None:
        target = self.root / key
        if permit is None:
            target.parent.mkdir(parents=True, exist_ok=True)
        draft = _draft_in(target.parent if permit is None else self.root / permit)
        try:
            _save(draft, data)
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(draft, target)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            if permit is not None and not self.holds(permit):
                raise Revoked from None
            raise

    def delete(self, key: str, permit: str | None = None) -> None:
        doomed = self.root / key
        with suppress(FileNotFoundError):
            if permit is not None:
                doomed = doomed.replace(_draft_in(self.root / permit))
            doomed.unlink()
            return
        if permit is not None and not self.holds(permit):
            raise Revoked

    def grant(self, permit: str) -> None:
        (self.root / permit).mkdir()

    def holds(self, permit: str) -> bool:
        return (self.root / permit).is_dir()

    def revoke(self, permit: str) -> None:
        # Renamed first, so that writers cannot keep the folder alive by adding to it.
        folder = self.root / permit
        with suppress(FileNotFoundError):
            shutil.rmtree(folder.replace(folder.with_suffix(".revoked")), ignore_errors=True)


def _draft_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def _save(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        # Otherwise a power cut could keep a block's status and lose its values.
        os.fsync(file.fileno())
