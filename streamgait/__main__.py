"""Runs the `streamgait` command as `python -m streamgait`."""

from streamgait.cli.main import main

if __name__ == "__main__":  # Worker processes import this module too.
    raise SystemExit(main())
