"""The journal's file: locked against other writers, and flushed to disk line by line."""

from __future__ import annotations

import contextlib
import errno
import itertools
import os
import sys
import warnings
import weakref
import zlib
from pathlib import Path
from typing import Any

from botorch_nlc.errors import JournalError
from botorch_nlc.storage import records
from botorch_nlc.storage.records import Record

_OPEN: weakref.WeakValueDictionary[Path, Journal] = weakref.WeakValueDictionary()


def _close_all() -> None:
    for journal in list(_OPEN.values()):
        journal.close()


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        os.lseek(descriptor, 2**31 - 2, os.SEEK_SET)  # Far past the data, which stay readable.
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _sync(descriptor: int) -> None:
        os.fsync(descriptor)

    def _sync_folder(folder: Path) -> None:
        """Windows commits a new file's name with the file."""

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _sync(descriptor: int) -> None:
        """On macOS, `fsync` leaves the data in the drive's cache. Not every drive can do better."""
        os.fsync(descriptor)
        if (command := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
            with contextlib.suppress(OSError):
                fcntl.fcntl(descriptor, command)

    def _sync_folder(folder: Path) -> None:
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                _sync(descriptor)
            finally:
                os.close(descriptor)

    # A simulation's forked child would otherwise hold the lock after its parent was killed.
    os.register_at_fork(after_in_child=_close_all)


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    """Changes when a file is written to, or another takes its place."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _unused_name(path: Path, label: str) -> Path:
    names = (path.with_name(f"{path.name}.{label}-{i}") for i in itertools.count(1))
    return next(name for name in names if not name.exists())


class Journal:
    """An open journal. Nothing in the file changes before the first `append`.

    The operating system drops the lock when the process dies. Within a process, opening a
    journal again takes it over, so a notebook cell can be run twice. If something else
    deletes, moves or changes the file meanwhile, the next `append` makes it whole again.

    Attributes:
        header: The stored header, if there is one.
        records: The records that were stored when it was opened.
        layout: Goes into the header of a new journal.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be a path, got {path!r}.")
        self._name = Path(path).expanduser().absolute()  # A link may be replaced by a file.
        self.path = self._name.resolve()
        self.layout: Any = None
        if (earlier := _OPEN.get(self.path)) is not None:
            earlier.close()
        try:
            data = self._open()
        except OSError as error:
            raise JournalError(f"The journal {self.path} cannot be opened: {error}") from error
        try:
            self.header, self.records, end = records.decode(data, str(self.path))
        except BaseException:
            self.close()
            raise
        self._adopt(data[:end])

    def _open(self) -> bytes:
        """Open and lock whatever file has the journal's name now, and read it."""
        self.path = self._name.resolve()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self.path.open("a+b", buffering=0)
        self._finalizer = weakref.finalize(self, self._file.close)
        try:
            self._acquire()
            self._stamp = _stamp(os.fstat(self._file.fileno()))
            self._file.seek(0)
            data = self._file.readall()
        except BaseException:
            self.close()
            raise
        _OPEN[self.path] = self
        return data

    def _adopt(self, data: bytes) -> None:
        """Go on after these bytes, with which the file begins."""
        self._copy, self._size = [zlib.compress(data, 1)], len(data)  # From which to restore it.
        unfinished = b"{" in data and not data.endswith(b"\n")
        self._prefix = b"\n" if unfinished else b""

    def _acquire(self) -> None:
        try:
            _lock(self._file.fileno())
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
                raise JournalError(
                    f"Another process is writing the journal {self.path}. Stop it, or give "
                    "another path; read_journal can read it meanwhile."
                ) from None
            warnings.warn(
                f"The file system cannot lock the journal {self.path} ({error}). Make sure that "
                "no other process writes it.",
                stacklevel=2,
            )

    def begin(self, header: Record) -> None:
        """Check that the journal is of this problem, or prepare a new one for it."""
        if self.header is None:
            self._prefix = records.encode(header)
            return
        if different := records.differences(self.header, header):
            raise self.of_another_problem(" and ".join(different))

    def of_another_problem(self, difference: str) -> JournalError:
        """The refusal of a journal that differs in this."""
        return JournalError(
            f"The journal {self.path} is of another problem: it differs in {difference}. Give "
            "another path, and this one as warm_start to learn from it."
        )

    def require_open(self) -> None:
        """Refuse to go on where the next evaluation could not be stored."""
        if self._file.closed:
            raise JournalError(
                f"The journal {self.path} was closed, or taken over by a newer optimizer."
            )

    def append(self, record: Record) -> None:
        """Write one record, and return once it is on disk."""
        self.require_open()
        if self._disturbed():
            self._restore(records.encode(record))
        else:
            self._write(records.encode(record))

    def secure(self) -> None:
        """Make the file whole again, if something has changed it since the last `append`."""
        if not self._file.closed and self._size and self._disturbed():
            self._restore(b"")

    def _disturbed(self) -> bool:
        try:
            return _stamp(self._name.stat()) != self._stamp
        except OSError:
            return True

    def _write(self, lines: bytes) -> None:
        data = self._prefix + lines
        self._file.truncate(self._size)  # Drops a torn line, from a crash or a full disk.
        written = 0
        while written < len(data):
            written += self._file.write(data[written:])
        _sync(self._file.fileno())
        if self._prefix or not self._size:
            _sync_folder(self.path.parent)
        self._copy.append(zlib.compress(data, 1))
        self._size += len(data)
        self._prefix, self._stamp = b"", _stamp(os.fstat(self._file.fileno()))

    def _restore(self, line: bytes) -> None:
        """Put the whole run and then `line` under the journal's name, overwriting nothing."""
        whole = b"".join([*map(zlib.decompress, self._copy), self._prefix])
        ours = records.decode(whole, str(self.path))
        run, note, path = [ours.header, *ours.records], "", self.path
        self.close()
        try:
            data = self._open()
        except JournalError:
            self._name = _unused_name(self._name, "rescued")
            note = f"Another process writes it now, so this run is stored in {self._name}."
            data = self._open()
        try:
            header, stored, end = records.decode(data, str(self.path))
            found = [] if header is None else [header, *stored]
        except JournalError:
            found = None
        if found is None or not records.begins_with(run, found):
            self.close()
            aside = self.path.rename(_unused_name(self.path, "displaced"))
            note = f"It has been written again, and what stood in its place is now {aside}."
            data, found, end = self._open(), [], 0
        missing = run[len(found) :]
        self._adopt(data[:end])
        self._write(b"".join(records.encode(record) for record in missing if record) + line)
        if missing:
            warnings.warn(
                f"The journal {path} was deleted, moved or changed during the run. "
                f"{note or 'What it lacked has been written again.'} No evaluation is lost.",
                stacklevel=2,
            )

    def close(self) -> None:
        """Release the file and its lock."""
        self._finalizer()
