"""``python -m stochupd``: the same as the ``stochupd`` command."""

from stochupd.cli.main import main

if __name__ == "__main__":
    main()
