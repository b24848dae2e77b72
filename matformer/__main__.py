"""The `matformer` command, which also runs as `python -m matformer`."""

from matformer.siblings import put_ours_first


def main() -> None:
    put_ours_first()
    from flows.cli import main as run_command

    run_command()


if __name__ == "__main__":
    main()
