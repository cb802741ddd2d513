"""The commands and code that the manual and `--help` show."""

import re
from pathlib import Path

from docs.commands import every_command

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
GOING_LIVE = ROOT / "docs" / "going-live.md"
_SERVICES = re.compile(
    r"foreband (stack|serve|retrainer|tail|models(?! add)|replay(?!.*--stdout))\b"
)


def commands_in(text):
    """Each line that begins with `foreband` or `curl`, joined with its continuations."""
    joined = re.sub(r"\\\n\s*", "", text)
    lines = re.findall(r"^\s*((?:foreband|curl) .*?)(?:\s+# .*)?$", joined, re.M)
    return [" ".join(line.split()) for line in lines]


def code_in(language):
    """Each fenced block, by its page and its number there."""
    return {
        f"{page.stem}-{number}": block
        for page in PAGES
        for number, block in enumerate(
            re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S), 1
        )
    }


def _is_of_archive(line):
    """These need an archiver, which tests/system/test_archive.py and the guide's test run."""
    return line.startswith("foreband archive") or ":6070/" in line or " --archive " in line


def _everything():
    """The commands of the tutorial and the guide build on each other, so each has its own test."""
    texts = [page.read_text() for page in PAGES if page not in (TUTORIAL, GOING_LIVE)]
    texts += [each.help for _, each in every_command()]
    lines = dict.fromkeys(line for text in texts for line in commands_in(text))
    return [line for line in lines if not _is_of_archive(line)]


ON_SERVERS = [line for line in _everything() if _SERVICES.match(line) or line.startswith("curl")]
DEMOS = [line for line in _everything() if line.startswith("foreband demo")]
WEATHER = [line for line in _everything() if "foreband weather" in line]
"""These would call the real Open-Meteo, so tests/weather runs them against a server of its own."""
HISTORY = [line for line in _everything() if re.match(r"foreband (load|event)\b", line)]
"""These need series and a database, which tests/system/test_loading.py sets up for their like."""
MQTT = [line for line in _everything() if line.startswith("foreband mqtt")]
"""These need an MQTT broker too, so tests/mqtt runs them."""
_ELSEWHERE = ON_SERVERS + DEMOS + WEATHER + HISTORY + MQTT
OFFLINE = [line for line in _everything() if line not in _ELSEWHERE]
