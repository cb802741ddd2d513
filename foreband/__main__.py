"""Runs the `foreband` command as `python -m foreband`."""

from foreband.cli.main import main

if __name__ == "__main__":
    main()
