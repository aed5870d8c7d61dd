"""A workflow that checksums every file under a directory, and writes a manifest of them.

The lists of names stay in files under `scratch`, and only totals go through the journal, so the
size of the directory does not matter. Paths are bytes, because not every name is text.
"""

import asyncio
import hashlib
import logging
import math
import os
from dataclasses import astuple, dataclass
from pathlib import Path

import perdure

MOST_BATCHES = 200
AT_ONCE = 8

log = logging.getLogger("manifest")


@dataclass
class Totals:
    files: int = 0
    size: int = 0
    unreadable: int = 0
    skipped: int = 0
    """Symbolic links, pipes, sockets and devices."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*map(sum, zip(astuple(self), astuple(other), strict=True)))


@dataclass
class Manifest:
    totals: Totals
    sha256: str


@perdure.workflow
async def build_manifest(root: bytes, ignore: list[str], scratch: Path) -> Manifest:
    batches, totals = await walk(root, ignore, scratch)
    slots = asyncio.Semaphore(AT_ONCE)

    async def in_turn(batch: int) -> Totals:
        async with slots:
            return await checksum(root, scratch, batch)

    parts = await asyncio.gather(*map(in_turn, range(batches)))
    return Manifest(sum(parts, totals), await assemble(scratch, batches))


@perdure.step
def walk(root: bytes, ignore: list[str], scratch: Path) -> tuple[int, Totals]:
    """Split the regular files into batches. Gives their number, and counts what was left out."""
    log.info("walk")
    names, left_out, directories = [], Totals(), [Path(os.fsdecode(root))]
    prefix = len(root.rstrip(b"/")) + 1
    while directories:
        try:
            with os.scandir(directories.pop()) as entries:
                for entry in entries:
                    if entry.is_file(follow_symlinks=False):
                        names.append(os.fsencode(entry.path)[prefix:])
                    elif not entry.is_dir(follow_symlinks=False):
                        left_out.skipped += 1
                    elif entry.name not in ignore and Path(entry.path) != scratch:
                        directories.append(Path(entry.path))
        except OSError:
            left_out.unreadable += 1
    names.sort()
    size = math.ceil(len(names) / MOST_BATCHES) or 1
    starts = range(0, len(names), size)
    for batch, start in enumerate(starts):
        (scratch / f"{batch}.names").write_bytes(b"\0".join(names[start : start + size]))
    return len(starts), left_out


@perdure.step
def checksum(root: bytes, scratch: Path, batch: int) -> Totals:
    """Write one batch's part of the manifest, as `sha256sum --zero` would print it."""
    log.info("checksum")
    totals = Totals()
    with (scratch / f"{batch}.sums").open("wb") as sums:
        for name in (scratch / f"{batch}.names").read_bytes().split(b"\0"):
            try:
                digest, size = sha256_of(root + b"/" + name)
            except OSError:
                totals.unreadable += 1
            else:
                sums.write(b"%s  %s\0" % (digest.encode(), name))
                totals.files += 1
                totals.size += size
    return totals


@perdure.step
def assemble(scratch: Path, batches: int) -> str:
    """Join the parts into the manifest, and give its own checksum."""
    log.info("assemble")
    path = scratch / "manifest"
    with path.open("wb") as manifest:
        manifest.writelines((scratch / f"{batch}.sums").read_bytes() for batch in range(batches))
    return sha256_of(bytes(path))[0]


def sha256_of(path: bytes) -> tuple[str, int]:
    """The checksum and the size. The flags are for a file that has changed since the walk."""
    digest, size = hashlib.sha256(), 0
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        while block := os.read(descriptor, 1 << 18):
            digest.update(block)
            size += len(block)
    finally:
        os.close(descriptor)
    return digest.hexdigest(), size
