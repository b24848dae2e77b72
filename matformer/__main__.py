"""The `matformer` command, which also runs as `python -m matformer`."""

import atexit
import gc

from matformer.numerics.ending import run_watched
from matformer.siblings import put_ours_first


def main() -> None:
    run_watched(_run)


def _run() -> None:
    put_ours_first()
    gc.set_threshold(100_000)  # imports make millions of objects, and none of them is garbage
    atexit.register(gc.freeze)  # or Python ends with a second of collecting torch's objects
    from flows.cli import main as run_command

    run_command()


if __name__ == "__main__":
    main()
