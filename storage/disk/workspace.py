"""The folder that holds everything a run makes. Nothing in it depends on where it lies."""

import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import xxhash

from matformer.errors import MatformerError
from matformer.files import signed_path
from storage.disk.locks import Busy, hold_lock
from storage.disk.ownership import SCRATCH_PREFIX, own_scratch, remove
from storage.disk.records import Record

log = logging.getLogger(__name__)


class WorkspaceSettings(Record):
    published_runs: int = 10  # how many of the newest runs the database holds


class Workspace:
    def __init__(self, folder: str | Path | None = None) -> None:
        """Names a workspace; nothing is made until it is in use."""
        chosen = folder or os.environ.get("MATFORMER_WORKSPACE") or "workspace"
        self.root = Path(chosen).expanduser().resolve()
        self.settings_file = self.root / "workspace.json"
        self.database = self.root / "screening.duckdb"
        self.sources = self.root / "sources"  # the newest snapshot of each source
        self.downloads = self.root / "downloads"  # unfinished fetches
        self.structures = self.root / "structures"
        self.prototypes = self.root / "prototypes"  # the structure types of each source
        self.graphs = self.root / "graphs"  # a folder for each digest of graph settings
        self.scores = self.root / "scores"  # a folder for each model and precision
        self.copies = self.root / "copies"  # a folder for each library and its hull's references
        self.results = self.root / "results"  # a folder for each refiner or check, as it was set
        self.relaxed = self.root / "relaxed"  # where an earlier release kept relaxations
        self.force_fields = self.root / "force_fields"  # the user's own calibrations
        self.calculations = self.root / "calculations"  # what `collect` has read and found
        self.models = self.root / "models"  # a folder for each model id
        self.names = self.root / "names"  # the model in service under each name
        self.training = self.root / "training"  # checkpoints, and what each name last learned
        self.runs = self.root / "runs"
        self.campaigns = self.root / "campaigns"  # a folder for each, with its whole record
        self.temporary = self.root / "temporary"
        if self.root.exists() and not self.root.is_dir():
            raise MatformerError(f"The workspace {self.root} is a file. Name a folder.")
        self.settings()  # refuses a newer format

    def settings(self) -> WorkspaceSettings:
        exists = self.settings_file.exists()
        return WorkspaceSettings.read(self.settings_file) if exists else WorkspaceSettings()

    def require(self) -> None:
        if not self.settings_file.exists():
            raise MatformerError(
                f"There is no workspace at {self.root}. Run `matformer screen` first, "
                "or name one with --workspace."
            )

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make the workspace if it is new, and keep `prune` out of it."""
        with suppress(Busy), self.lock("workspace", None):
            remove(own_scratch(self.temporary), self.temporary)  # what killed runs left
        with self.lock("workspace", "pruning", shared=True):
            if not self.settings_file.exists():
                WorkspaceSettings().write(self.settings_file)
            yield

    def lock(
        self, name: str, activity: str | None, shared: bool = False
    ) -> AbstractContextManager[None]:
        return hold_lock(self.root / "locks" / file_name(name), activity, shared)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder that every worker sees."""
        (folder := signed_path(self.temporary, SCRATCH_PREFIX)).mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def file_name(text: str) -> str:
    """A safe, recognisable file name that no other text has, even where case is ignored."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,99}", text):
        return text
    readable = re.sub(r"[^A-Za-z0-9]+", "-", text)[-40:].strip("-")
    return f"{readable}-{xxhash.xxh3_64_hexdigest(os.fsencode(text))}".lstrip("-")
