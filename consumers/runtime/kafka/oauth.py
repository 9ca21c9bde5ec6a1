"""Tokens for SASL/OAUTHBEARER, by OAuth's client-credentials grant.

librdkafka fetches its own in the background. These serve aiokafka, and explain a refusal.
"""

import base64
import http.client
import math
import ssl
import threading
import time
from contextlib import closing
from urllib.parse import urlencode, urlsplit

import msgspec

from consumers.core.config.security import SecurityConfig
from consumers.core.errors import UserError, printable

_TIMEOUT_S = 10
_LONGEST_ANSWER = 1 << 20
_RENEW_AT = 0.5  # Of a token's life.


class TokenRefused(UserError):
    """The token endpoint refused for a reason that a retry cannot fix."""


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 0


class TokenSource:
    def __init__(self, security: SecurityConfig) -> None:
        self._security, self._login = security, security.oauth_login()
        self._lock = threading.Lock()
        self._token, self._renew_s = "", -math.inf

    def token(self) -> str:
        """Raises TokenRefused, or OSError if the endpoint may answer later."""
        with self._lock:
            if time.monotonic() >= self._renew_s:
                grant = self._ask()
                self._token = grant.access_token
                self._renew_s = time.monotonic() + grant.expires_in * _RENEW_AT
            return self._token

    def _ask(self) -> _Grant:
        endpoint = f"the token endpoint {printable(self._security.token_url)}"
        try:
            status, body = self._post()
        except ssl.SSLCertVerificationError:
            problem = f"the TLS certificate of {endpoint} is not trusted"
            raise TokenRefused(f"{problem}. Check token_ca_file in [kafka.security]") from None
        except (OSError, http.client.HTTPException) as error:
            raise OSError(f"{endpoint} does not answer: {printable(error)}") from None
        if status >= 500 or status in (408, 429):
            raise OSError(f"{endpoint} answers with status {status}")
        if status != 200:
            client = printable(self._login[0])
            raise TokenRefused(
                f'{endpoint} refused the client "{client}" (status {status}). '
                "Check token_url, client_id, client_secret and scope in [kafka.security]"
            )
        try:
            return msgspec.json.decode(body, type=_Grant, strict=False)
        except ValueError:
            problem = f"{endpoint} gave no access_token"
            raise TokenRefused(f"{problem}. Check token_url in [kafka.security]") from None

    def _post(self) -> tuple[int, bytes]:
        """Follows no redirect, which would take the secret elsewhere."""
        security = self._security
        url = urlsplit(security.token_url or "")
        connection = (
            http.client.HTTPSConnection(
                url.netloc, timeout=_TIMEOUT_S, context=security.token_tls_context()
            )
            if url.scheme == "https"
            else http.client.HTTPConnection(url.netloc, timeout=_TIMEOUT_S)
        )
        form = {"grant_type": "client_credentials"}
        form |= {"scope": security.scope} if security.scope else {}
        headers = {
            "Authorization": "Basic " + base64.b64encode(":".join(self._login).encode()).decode(),
            "Content-Type": "application/x-www-form-urlencoded",
            "Accept": "application/json",
        }
        with closing(connection):
            target = url._replace(scheme="", netloc="", fragment="").geturl() or "/"
            connection.request("POST", target, urlencode(form), headers)
            answer = connection.getresponse()
            return answer.status, answer.read(_LONGEST_ANSWER)
