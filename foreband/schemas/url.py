"""The type of a setting that holds an HTTP URL."""

import re
from contextlib import suppress
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator


def _url(text: str) -> str:
    """Validate an HTTP URL. It may hold no credentials, because error messages quote it."""
    with suppress(ValueError):
        parts = urlsplit(text)
        is_web = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        if is_web and re.fullmatch(r"[!-~]+", text) and not re.search("[@,]", parts.netloc):
            return text
    raise ValueError("write one URL such as https://HOST:PORT/PATH, with no user or password in it")


Url = Annotated[str, AfterValidator(_url)]
