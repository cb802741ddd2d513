"""Access tokens for SASL OAUTHBEARER, by OAuth 2.0's client credentials grant (RFC 6749)."""

import asyncio
import base64
import re
import ssl
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Annotated, NamedTuple
from urllib.parse import quote_plus, urlsplit

import aiohttp
import msgspec
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError

from foreband.schemas.errors import SettingsError
from foreband.schemas.settings import KafkaSettings

_REQUEST_SECONDS = 4.0
_WAIT_SECONDS = 4.5
_WAIT_WITH_TOKEN_SECONDS = 1.0
_RETRY_SECONDS = 1.0
_ASSUMED_LIFE_SECONDS = 60.0
_MARGIN_SECONDS = 10.0
_MOST_BYTES = 2**20
_REFUSALS = (
    "access_denied",
    "invalid_client",
    "invalid_grant",
    "invalid_request",
    "invalid_resource",
    "invalid_scope",
    "invalid_target",
    "unauthorized_client",
    "unsupported_grant_type",
)


class _TokenError(KafkaConnectionError):  # type: ignore[misc]
    """A failure to get a token. Any but a connection error would end aiokafka's tasks."""

    def __str__(self) -> str:
        return str(self.args[0])  # aiokafka would put the class's name first


class TokenUnavailable(_TokenError):
    """The token endpoint gave no token, but a later attempt may succeed."""


class TokenRefused(_TokenError):
    """The token endpoint says that the credentials are wrong."""


def token_provider(kafka: KafkaSettings) -> AbstractTokenProvider | None:
    """Return a token provider for aiokafka, or None if the SASL mechanism is not OAUTHBEARER.

    Any number of clients and event loops may share the provider.
    """
    if kafka.sasl_mechanism != "OAUTHBEARER":
        return None
    return _Provider(_Endpoint(kafka), kafka.sasl_extensions)


class _Token(NamedTuple):
    """An access token, with times in seconds on the monotonic clock."""

    text: str
    refresh_at: float
    usable_until: float


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: Annotated[float, msgspec.Meta(gt=0, lt=1e10)] | None = None


class _Refusal(msgspec.Struct):
    error: str


class _Claims(msgspec.Struct):
    exp: float
    iat: float | None = None


class _Endpoint:
    def __init__(self, kafka: KafkaSettings) -> None:
        self._url = kafka.oauth_token_url or ""
        self.name = f"the token endpoint at {urlsplit(self._url).netloc}"
        secret = kafka.oauth_client_secret.get_secret_value() if kafka.oauth_client_secret else ""
        pair = f"{quote_plus(kafka.oauth_client_id or '')}:{quote_plus(secret)}"
        self._headers = {
            "Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}",
            "Accept": "application/json",
        }
        optional = {"scope": kafka.oauth_scope, "audience": kafka.oauth_audience}
        self._form = {"grant_type": "client_credentials"}
        self._form |= {name: text for name, text in optional.items() if text}
        try:
            self._tls = ssl.create_default_context(cafile=kafka.oauth_ca_file)
        except OSError:
            raise SettingsError("setting kafka.oauth_ca_file: it is not a PEM file") from None

    def unavailable(self, cause: str) -> TokenUnavailable:
        return TokenUnavailable(f"cannot get a token from {self.name}: {cause}")

    async def fetch(self) -> _Token:
        asked_at = time.monotonic()
        status, body = await self._post()
        if status != 200:
            raise self._failure(status, body)
        try:
            grant = msgspec.json.decode(body, type=_Grant, strict=False)
        except ValueError:
            grant = _Grant("")
        if not re.fullmatch(r"[!-~]+", grant.access_token):
            raise self.unavailable("its answer is no token; check kafka.oauth_token_url")
        life = grant.expires_in or _life_of(grant.access_token)
        # The margin keeps a token from expiring on its way to the broker.
        margin = min(life / 10, _MARGIN_SECONDS)
        return _Token(grant.access_token, asked_at + life / 2, asked_at + life - margin)

    async def _post(self) -> tuple[int, bytes]:
        body, timeout = b"", aiohttp.ClientTimeout(total=_REQUEST_SECONDS)
        try:
            async with (
                aiohttp.ClientSession(headers=self._headers, timeout=timeout) as session,
                # A redirect could take the secret to another host.
                session.post(
                    self._url, data=self._form, ssl=self._tls, allow_redirects=False
                ) as answer,
            ):
                while len(body) <= _MOST_BYTES and (more := await answer.content.readany()):
                    body += more
        except TimeoutError:
            raise self.unavailable("no answer in time") from None
        except aiohttp.ClientSSLError:
            raise self.unavailable("TLS failed; check kafka.oauth_ca_file and the URL") from None
        except (aiohttp.ClientError, OSError):
            raise self.unavailable("nothing answers there, or it hung up") from None
        return answer.status, body

    def _failure(self, status: int, body: bytes) -> _TokenError:
        """Return the error for a failed request.

        Only a known code is quoted, since the rest of an answer may repeat the secret.
        """
        code = None
        with suppress(ValueError):
            code = msgspec.json.decode(body, type=_Refusal).error
        if status == 401 or (status in (400, 403) and code in _REFUSALS):
            return TokenRefused(
                f"{self.name} refused the login ({code if code in _REFUSALS else status}); check "
                "kafka.oauth_client_id, oauth_client_secret, oauth_scope and oauth_audience"
            )
        advice = "" if status >= 500 or status == 429 else "; check kafka.oauth_token_url"
        return self.unavailable(f"it answered with status {status}{advice}")


def _life_of(token: str) -> float:
    """Return a token's lifetime in seconds, from its claims if it is a JWT, or else a guess."""
    with suppress(ValueError, IndexError):
        payload = base64.urlsafe_b64decode(token.split(".")[1] + "==")
        claims = msgspec.json.decode(payload, type=_Claims)
        if (life := claims.exp - (claims.iat or time.time())) > 0:
            return life
    return _ASSUMED_LIFE_SECONDS


class _Provider(AbstractTokenProvider):  # type: ignore[misc]
    """A cache of one token, which is refreshed on demand after half of its life.

    It fetches on a thread, so that a request outlives a cancelled caller and a closed event loop.
    """

    def __init__(self, endpoint: _Endpoint, extensions: dict[str, str]) -> None:
        self._endpoint, self._extensions = endpoint, extensions
        self._token = _Token("", float("-inf"), float("-inf"))
        self._request: Future[_Token | _TokenError] | None = None
        self._retry_at = float("-inf")
        self._lock = threading.Lock()

    def extensions(self) -> dict[str, str]:
        return dict(self._extensions)

    async def token(self) -> str:
        """Return a usable token. The only errors are `TokenUnavailable` and `TokenRefused`."""
        held, now = self._token, time.monotonic()
        if now < held.refresh_at:
            return held.text
        request = self._shared_request()
        wait = _WAIT_WITH_TOKEN_SECONDS if now < held.usable_until else _WAIT_SECONDS
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(request), wait)
        late = self._endpoint.unavailable("no answer in time")
        outcome = request.result() if request.done() else late
        if isinstance(outcome, _Token):
            return outcome.text
        if time.monotonic() < held.usable_until:
            return held.text
        raise type(outcome)(*outcome.args)  # a shared one would gather every caller's traceback

    def _shared_request(self) -> Future[_Token | _TokenError]:
        """Return the request under way, or one that has just failed, or else a new one."""
        with self._lock:
            request = self._request
            if request is None or (request.done() and time.monotonic() >= self._retry_at):
                request = self._request = Future()
                request.set_running_or_notify_cancel()  # so that no caller can cancel it
                threading.Thread(target=self._fetch, args=[request], daemon=True).start()
            return request

    def _fetch(self, request: Future[_Token | _TokenError]) -> None:
        outcome: _Token | _TokenError
        try:
            outcome = self._token = asyncio.run(self._endpoint.fetch())
            self._retry_at = outcome.refresh_at
        except Exception as error:
            unforeseen = self._endpoint.unavailable(type(error).__name__)
            outcome = error if isinstance(error, _TokenError) else unforeseen
            self._retry_at = time.monotonic() + _RETRY_SECONDS
        request.set_result(outcome)
