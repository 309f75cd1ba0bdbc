"""Where a result's inputs came from."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Source:
    name: str  # a file's name without its folder, so that a shared map reveals no paths
    sha256: str
    covers: str = "all"  # "ends" for a large raster, of which only a window is otherwise read

    @classmethod
    def of_many(cls, name: str, files: Iterable["Source"]) -> "Source":
        """A folder or archive: the digest of its files' sorted digests, or of its only file."""
        parts = sorted(files, key=lambda file: file.sha256)
        if len(parts) == 1:
            return cls(name, parts[0].sha256, parts[0].covers)
        joined = "".join(part.sha256 for part in parts)
        return cls(name, hashlib.sha256(joined.encode()).hexdigest(), "files")
