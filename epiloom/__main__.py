"""Runs the `epiloom` command, for `python -m epiloom`."""

from epiloom.cli import main

main()
