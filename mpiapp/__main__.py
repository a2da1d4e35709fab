"""Entry point of `python -m mpiapp` and of the console script."""

from mpiapp.parallel import signals


def main() -> None:
    # First of all: a scheduler's warning can arrive while the libraries are still loading.
    signals.listen()
    from mpiapp.cli.app import launch

    launch()


if __name__ == "__main__":
    main()
