"""A MkDocs hook that fills commands.md from the commands' own help, at each build."""

import html
import re
from collections.abc import Iterator
from typing import Any

import typer.main

from foreband.cli.main import app

_ROOT = typer.main.get_command(app)


def every_command(group: Any = _ROOT, path: tuple[str, ...] = ()) -> Iterator[tuple[Any, Any]]:
    """Typer's commands, each after the words that call it."""
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from every_command(command, (*path, name))
        else:
            yield (*path, name), command


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "commands.md":
        return markdown
    sections = [_section(" ".join(words), command) for words, command in every_command()]
    return "\n\n".join([markdown, _flags(_ROOT), *sections])


def _section(name: str, command: Any) -> str:
    # Click leaves a paragraph unwrapped if it opens with \b, which is how help shows examples.
    paragraphs = [
        f"```{each.lstrip(chr(8))}\n```" if each.startswith("\b") else _plain(each)
        for each in command.help.split("\n\n")
    ]
    return "\n\n".join([f"## {name}", *paragraphs, _flags(command)])


def _flags(command: Any) -> str:
    context = typer.Context(command)
    records = filter(None, (each.get_help_record(context) for each in command.params))
    rows = [f"| `{flag}` | {_plain(meaning)} |" for flag, meaning in records]
    return "\n".join(["| Argument or flag | Meaning |", "|---|---|", *rows]) if rows else ""


def _plain(text: str) -> str:
    """Help as Markdown, in which only what stands between backticks is markup."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"[\\|*_\[\]]", r"\\\g<0>", html.escape(p, False)) for p in parts[::2]]
    return "`".join(parts)
