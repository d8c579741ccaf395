"""What a folder can do, wherever it lives."""

from abc import ABC, abstractmethod
from pathlib import Path

from somtab.errors import InputError
from somtab.storage.atomic import atomic_write


class Folder(ABC):
    """A place for files. It need not exist yet, and it can be sent to another process.

    Names may hold "/". A missing file is `FileNotFoundError`, and any other failure is
    `StorageError`, after bounded retries where those can help.
    """

    @property
    @abstractmethod
    def uri(self) -> str:
        """The absolute path or the s3:// address, without a final slash."""

    @abstractmethod
    def __truediv__(self, name: str) -> "Folder":
        """The folder `name` inside this one."""

    @abstractmethod
    def read(self, name: str) -> bytes:
        """The content of a file."""

    @abstractmethod
    def read_range(self, name: str, start: int, length: int) -> bytes:
        """`length` bytes from offset `start`, or fewer where the file ends."""

    @abstractmethod
    def write(self, name: str, data: bytes) -> None:
        """Create or replace a file. A reader sees the old content or the new, never a part."""

    @abstractmethod
    def write_new(self, name: str, data: bytes) -> bool:
        """Create a file only if it is absent, and say whether this call did."""

    @abstractmethod
    def exists(self, name: str) -> bool:
        """Whether there is a file or a folder of that name."""

    @abstractmethod
    def names(self) -> list[str]:
        """The sorted names of the files and folders directly inside."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """The size in bytes of every file at any depth, by relative name."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Remove a file or a whole tree, if it is there."""

    @abstractmethod
    def discard_partial(self) -> None:
        """Remove what killed writers left directly inside. Call it only while nobody writes."""

    def hoards_versions(self) -> bool:
        """Whether replaced and deleted files go on taking space for ever, as they can in a versioned bucket."""
        return False

    def upload(self, local_dir: str | Path) -> None:
        """Copy every file under `local_dir` into this folder."""
        root = Path(local_dir)
        if not root.is_dir():
            raise FileNotFoundError(f"there is no folder at {root}")
        files = [path for path in root.rglob("*") if path.is_file()]
        # Largest first, so that a small file which describes the others arrives last.
        for path in sorted(files, key=lambda path: -path.stat().st_size):
            self.write(path.relative_to(root).as_posix(), path.read_bytes())

    def download(self, local_dir: str | Path) -> None:
        """Copy every file of this folder into `local_dir`."""
        sizes = self.sizes()
        if not sizes:
            raise FileNotFoundError(f"there are no files at {self.uri}")
        for name in sorted(sizes, key=lambda name: -sizes[name]):
            atomic_write(Path(local_dir) / checked_name(name), self.read(name))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Folder) and other.uri == self.uri

    def __hash__(self) -> int:
        return hash(self.uri)

    def __str__(self) -> str:
        return self.uri

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.uri!r})"


def checked_name(name: str) -> str:
    """Refuse a name that would reach outside its folder, or stand for the folder itself."""
    if any(part in ("", ".", "..") for part in name.split("/")):
        raise InputError(f"{name!r} cannot name a file in a folder: it must be a plain sub-path.")
    return name
