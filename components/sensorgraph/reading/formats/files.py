"""Find the files that a path, a folder, a glob or a zip stands for."""

import glob
import gzip
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import natural_order
from sensorgraph.reading.formats.encoding import check_expansion

DataInput = Any  # a path, a list of paths, or a frame
NOT_DATA = {".md", ".dvc", ".yaml", ".yml", ".pdf", ".partial", ".tmp"}
MAX_MEMBERS = 20_000
WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}


@dataclass(frozen=True)
class File:
    name: PurePath  # as the user knows it
    path: Path  # where its bytes are


def find_files(source: DataInput) -> list[Path]:
    if isinstance(source, list | tuple):
        if not source or not all(isinstance(item, str | os.PathLike) for item in source):
            raise SensorgraphError(
                "expected a list of paths. For values, pass a pandas or Polars frame."
            )
        return [path for item in source for path in find_files(item)]
    path = Path(source)
    if path.is_file():
        return [path]
    found = path.rglob("*") if path.is_dir() else map(Path, glob.glob(str(source), recursive=True))  # noqa: PTH207
    files = [file for file in found if file.is_file() and may_be_data(file)]
    if not files:
        cause = "the folder holds no data files" if path.is_dir() else "no such file"
        raise SensorgraphError(f"{source}: {cause}. Check the path.")
    return sorted(files, key=natural_order)


def may_be_data(name: PurePath) -> bool:
    return not name.name.startswith((".", "~$")) and name.suffix not in NOT_DATA


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file in front of any complaint."""
    try:
        yield
    except SensorgraphError as error:
        error.args = (f"{source}: {error}",)
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise SensorgraphError(
            f"{source}: it cannot be read ({str(error).strip()[:200]}). Export it again."
        ) from error
    except OSError as error:
        raise SensorgraphError(
            f"{source}: {error.strerror or error}. Check the path and its permissions."
        ) from None


@contextmanager
def opened(source: DataInput) -> Iterator[list[File]]:
    """Yield the files of a source.

    The members of a zip are unpacked under numbers, never under their own names, and are gone
    afterwards.
    """
    with ExitStack() as stack:
        files = []
        for path in find_files(source):
            with naming(path):
                if _is_archive(path):
                    files += _unpack(path, Path(stack.enter_context(tempfile.TemporaryDirectory())))
                else:
                    files.append(File(path, path))
        yield files


def _is_zip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")


def _is_archive(path: Path) -> bool:
    if not _is_zip(path):
        return False
    with open_zip(path) as archive:
        return WORKBOOK_PARTS.isdisjoint(archive.namelist())


@contextmanager
def open_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError, UnicodeError):
        raise SensorgraphError(
            "the zip file or workbook is truncated or damaged. Copy it again."
        ) from None


def _unpack(path: Path, folder: Path) -> list[File]:
    """Unpack a zip.

    All that the members expand to counts against one limit, also where they are compressed once
    more.
    """
    files, stored, expanded = [], path.stat().st_size, 0
    with open_zip(path) as archive:
        members = _members(archive.infolist())
        check_expansion(sum(member.file_size for member in members.values()), stored)
        for number, (name, member) in enumerate(members.items()):
            file = File(path / name, folder / str(number))
            with file.path.open("wb") as target:
                for chunk in _chunks(archive, member):
                    check_expansion(expanded := expanded + len(chunk), stored)
                    target.write(chunk)
            check_expansion(expanded := expanded + _packed_within(file.path, name), stored)
            files.append(file)
    return files


def _members(entries: Sequence[zipfile.ZipInfo]) -> dict[PurePath, zipfile.ZipInfo]:
    if len(entries) > MAX_MEMBERS:
        raise SensorgraphError(
            f"its {len(entries):,} members are over the limit of {MAX_MEMBERS:,}. Split it."
        )
    members = {}
    for entry in sorted(entries, key=lambda entry: natural_order(entry.filename)):
        name = PurePath(entry.filename.replace("\\", "/").lstrip("/"))
        if entry.is_dir() or not may_be_data(name) or "__MACOSX" in name.parts:
            continue
        if name in members:
            raise SensorgraphError(f"it holds {str(name)!r} twice. Pack it again.")
        # Python expands the other methods with no limit on memory.
        if entry.flag_bits & 1 or entry.compress_type not in (
            zipfile.ZIP_STORED,
            zipfile.ZIP_DEFLATED,
        ):
            raise SensorgraphError(
                f"{str(name)!r} has a password, or is not packed with deflate. Unpack it first."
            )
        members[name] = entry
    if not members:
        raise SensorgraphError("the zip holds no data files. Pack it again.")
    return members


def _chunks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    with archive.open(member) as stream:
        is_gzipped = stream.read(2) == b"\x1f\x8b"
    with archive.open(member) as stream:
        plain = gzip.GzipFile(fileobj=stream) if is_gzipped else stream
        while chunk := plain.read(1 << 20):
            yield chunk


def _packed_within(path: Path, name: PurePath) -> int:
    """Return what a member that is a workbook expands to."""
    with path.open("rb") as stream:
        is_packed_again = stream.read(2) == b"\x1f\x8b"
    if is_packed_again or _is_archive(path):
        raise SensorgraphError(
            f"{str(name)!r} is an archive within an archive. Unpack the outer one first."
        )
    if not _is_zip(path):
        return 0
    with open_zip(path) as workbook:
        return sum(part.file_size for part in workbook.infolist())
