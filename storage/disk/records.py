"""Small JSON records that carry the version of their format."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Self

from pydantic import BaseModel

from matformer.errors import MatformerError
from matformer.files import write_whole

FORMAT_VERSION = 1  # of a workspace: its layout, its records and the columns of its shards


class DamagedFile(MatformerError):
    """A stored file is missing, or is not what was written."""


def is_foreign(path: Path) -> bool:
    """Whether a file is sound JSON that is no record. A damaged record is no JSON."""
    with suppress(OSError, ValueError):
        return "format_version" not in str(json.loads(path.read_bytes()))
    return False


class Record(BaseModel):
    format_version: int = FORMAT_VERSION

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            fields = json.loads(path.read_bytes())
            version = fields["format_version"]
            if version <= FORMAT_VERSION:
                return cls.model_validate(fields)
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise DamagedFile(f"{path} is missing or damaged. Restore or delete it.") from None
        raise MatformerError(
            f"{path} has format {version}, and this matformer knows {FORMAT_VERSION}. "
            "Upgrade matformer."
        )

    @classmethod
    def read_if_whole(cls, path: Path) -> Self | None:
        """For a record that can be made again."""
        try:
            return cls.read(path)
        except DamagedFile:
            return None

    @classmethod
    def read_if_own(cls, path: Path) -> Self | None:
        """For a file that was found by listing a folder, and so may be anything of the user's."""
        try:
            return cls.read(path) if path.is_file() else None
        except (MatformerError, OSError, RecursionError):
            return None

    def write(self, path: Path) -> None:
        if is_foreign(path):
            raise MatformerError(f"{path} is not matformer's. Move it, or change workspace.")
        with write_whole(path) as partial:
            partial.write_text(self.model_dump_json(indent=1), encoding="utf-8")
