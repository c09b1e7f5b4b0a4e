"""Objects as binary files."""

import io
import warnings
from collections.abc import Callable
from types import TracebackType

from . import _native
from ._arguments import Buffer
from .errors import ReplacedError, _warn_if_missed
from .reports import ObjectInfo, Written


class Reader(io.BufferedIOBase):
    """One version of an object, as a binary file that can seek. `Store.reader` gives one."""

    _cursor: _native.Cursor | None = None

    def __init__(self, open_object: Callable[[], _native.Object]) -> None:
        opened = open_object()
        info = opened.info()

        def reopen() -> _native.Object:
            reopened = open_object()
            if reopened.info().version != info.version:
                raise ReplacedError(f"{info.name!r} was replaced before this process read it")
            return reopened

        self._cursor = cursor = _native.Cursor(opened, reopen)
        # With no Python code in front of them: src/cursor.rs says why.
        vars(self).update(seek=cursor.seek, tell=cursor.tell, read=cursor.read, read1=cursor.read)
        vars(self).update(readinto=cursor.readinto, peek=lambda _=0: cursor.peek())
        self.info: ObjectInfo = info
        self.name: str = info.name
        self.size: int = info.size
        self.mode: str = "rb"

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if self._cursor:
            self._cursor.close()
        super().close()


class Writer(io.BufferedIOBase):
    """An object that is being written, as a binary file. `Store.writer` gives one.

    Nothing shows until `close` commits all of it. A `with` block that ends in an exception stores
    nothing, and neither does a writer that is never closed.
    """

    def __init__(self, name: str, writer: _native.Writer) -> None:
        self._writer = writer
        self._position = 0
        self.name: str = name
        self.mode: str = "wb"
        self.written: Written | None = None
        """What was stored, once it has been closed."""

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Buffer, /) -> int:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        count = self._writer.write(data)
        self._position += count
        return count

    def close(self) -> None:
        """Makes the object durable, and replaces any other of its name."""
        if not self.closed:
            super().close()
            self._finish()

    def _finish(self) -> None:
        self.written = self._writer.finish()
        _warn_if_missed(self.written.missed)

    def discard(self) -> None:
        """Closes it, and stores nothing."""
        super().close()
        self._writer.discard()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            self.close()
        else:
            self.discard()

    def __del__(self) -> None:
        # Closing it, as other files do, could put half an object in the place of a whole one.
        if not self.closed and not self._writer.is_inherited:
            self.discard()
            message = f"{self.name!r} was not stored, because its writer was never closed"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
