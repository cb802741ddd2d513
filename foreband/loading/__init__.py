"""The `load` command, which gives series a history without publishing it. Start reading at `run`.

docs/history.md describes it.
"""
