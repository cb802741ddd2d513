"""The commands of `foreband`, built with Typer.

A command's docstring is its `--help`. Each command imports what it needs only when it runs, so that
`--help` answers at once.
"""
