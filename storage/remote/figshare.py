"""Getting a figshare file onto the disk: streamed, resumed, and checked before it is kept."""

import os
from functools import partial
from pathlib import Path

from matformer.errors import MatformerError
from matformer.files import write_whole
from storage.remote.datasets import File
from storage.remote.figshare_files import DamagedFile, check_file
from storage.remote.retries import (
    TIMEOUT,
    TransientError,
    checked_url,
    host_of,
    raise_if_busy,
    unreachable,
    with_retries,
)
from storage.remote.source import Progress, mark_of

MIRROR_VARIABLE = "MATFORMER_JARVIS_MIRROR"
# figshare.com itself answers scripts with a challenge page; these two hosts serve them.
HOSTS = ("https://ndownloader.figshare.com/files/", "https://api.figshare.com/v2/file/download/")


class Refused(MatformerError):
    """A host will not serve the file, though another might."""


def obtain(file: File, cache: Path, progress: Progress | None) -> Path:
    """The path of a sound copy of `file`: in a mirror folder, in `cache`, or downloaded to it."""
    mirror = os.environ.get(MIRROR_VARIABLE)
    if mirror and "://" not in mirror:
        return _in_folder(file, Path(mirror).expanduser())
    path = cache / file.name
    try:
        check_file(path, file)
    except DamagedFile as error:
        if path.exists() and not mark_of(path).exists():
            raise MatformerError(f"{error} Move {path} away, and run again.") from None
        path.unlink(missing_ok=True)
        hosts = (checked_url(mirror, MIRROR_VARIABLE),) if mirror else HOSTS
        _download(file, [f"{host}{file.id}" for host in hosts], path, progress)
    return path


def _in_folder(file: File, folder: Path) -> Path:
    path = next((p for p in (folder / file.name, folder / str(file.id)) if p.is_file()), None)
    if path is None:
        raise MatformerError(
            f"{folder} ({MIRROR_VARIABLE}) has no {file.name}. Save {HOSTS[0]}{file.id} there."
        )
    try:
        check_file(path, file)
    except DamagedFile as error:
        raise MatformerError(f"{error} Replace {path} with {HOSTS[0]}{file.id}.") from None
    return path


def _download(file: File, urls: list[str], path: Path, progress: Progress | None) -> None:
    """Only a killed or interrupted download leaves its bytes behind, for the next to continue."""
    unfinished = path.with_name(f".{file.id}.unfinished")
    try:
        for url in urls:
            try:
                with_retries(partial(_download_checked, file, url, unfinished, progress))
                break
            except (Refused, TransientError):
                if url == urls[-1]:
                    raise
        mark_of(path).touch()
        with write_whole(path) as whole:
            unfinished.replace(whole)
    except Exception:
        unfinished.unlink(missing_ok=True)
        raise


def _download_checked(file: File, url: str, unfinished: Path, progress: Progress | None) -> None:
    unfinished.touch()
    while True:
        size_before = unfinished.stat().st_size
        try:
            _continue_download(file, url, unfinished, progress)
            break
        except TransientError:
            # A broken connection that brought more bytes does not count as a failed attempt.
            if unfinished.stat().st_size <= size_before:
                raise
    try:
        check_file(unfinished, file)
    except DamagedFile as error:
        unfinished.unlink()
        raise TransientError(f"{error} Run again later, or {_by_hand(file)}.") from None


def _continue_download(file: File, url: str, unfinished: Path, progress: Progress | None) -> None:
    import httpx

    from storage.remote.network import open_client

    start = unfinished.stat().st_size
    headers = {"accept-encoding": "identity"} | ({"range": f"bytes={start}-"} if start else {})
    try:
        with open_client(TIMEOUT) as client, client.stream("GET", url, headers=headers) as response:
            status = response.status_code
            raise_if_busy(url, status, response.headers)
            if start and status == 416:  # nothing is left to send
                return
            if status not in (200, 206):
                raise Refused(
                    f"{host_of(url)} refused {file.name} (HTTP {status}). "
                    f"Instead, {_by_hand(file)}."
                )
            done = start if status == 206 else 0
            length = response.headers.get("content-length", "")
            total = done + int(length) if length.isdecimal() else 0
            with unfinished.open("ab" if done else "wb") as output:
                for chunk in response.iter_bytes():
                    done += output.write(chunk)
                    if progress:
                        progress(done, total)
    except httpx.RemoteProtocolError:
        raise TransientError(
            f"The download of {file.name} was cut short. Run again later, or {_by_hand(file)}."
        ) from None
    except httpx.HTTPError as error:
        raise unreachable(url, error) from None


def _by_hand(file: File) -> str:
    return f"save {HOSTS[0]}{file.id} with a browser and set {MIRROR_VARIABLE} to its folder"
