"""[kafka.security]: TLS and SASL, for every client.

Files and passwords are read only on connecting, so `check` and `replay` work without them.
"""

import re
import ssl
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from consumers.core.config.section import Section, check_choice
from consumers.core.errors import ConfigError, printable

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")
_LOGIN_KEYS = ("username", "password", "password_file")
_OAUTH_KEYS = (
    "token_url",
    "token_ca_file",
    "client_id",
    "client_secret",
    "client_secret_file",
    "scope",
    "extensions",
)
_SASL_KEYS = ("mechanism", *_LOGIN_KEYS, *_OAUTH_KEYS)
_TLS_KEYS = ("ca_file", "cert_file", "key_file", "key_password", "key_password_file")
_LONGEST_SECRET = 64 << 10


class Password:
    """Text that no repr, log line or dump of the config shows."""

    def __init__(self, text: str) -> None:
        self.reveal = lambda: text

    @classmethod
    def parse(cls, text: object) -> Self:
        if not isinstance(text, str):
            raise ValueError("expected text in quotes")
        return cls(text)

    def __repr__(self) -> str:
        return "(hidden)"


class SecurityConfig(Section, frozen=True, kw_only=True):
    protocol: str = "PLAINTEXT"
    mechanism: str | None = None
    username: str | None = None
    password: Password | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password: Password | None = None
    key_password_file: str | None = None
    check_hostname: bool = True
    token_url: str | None = None
    token_ca_file: str | None = None
    client_id: str | None = None
    client_secret: Password | None = None
    client_secret_file: str | None = None
    scope: str | None = None
    extensions: str | None = None

    def __post_init__(self) -> None:
        check_choice("protocol", self.protocol, _PROTOCOLS)
        # Ignoring these would leave a connection in the clear that its owner believes is not.
        for used, keys, protocols in (
            (self.uses_sasl, _SASL_KEYS, '"SASL_SSL" or "SASL_PLAINTEXT"'),
            (self.uses_tls, _TLS_KEYS, '"SSL" or "SASL_SSL"'),
        ):
            for key in keys:
                if not used and getattr(self, key) is not None:
                    raise ValueError(f'{key} needs protocol = {protocols}, not "{self.protocol}"')
        if self.uses_sasl:
            if not self.mechanism:
                raise ValueError(f"{self.protocol} needs a mechanism: {', '.join(_MECHANISMS)}")
            check_choice("mechanism", self.mechanism, _MECHANISMS)
            for key in _LOGIN_KEYS if self.uses_oauth else _OAUTH_KEYS:
                if getattr(self, key) is not None:
                    raise ValueError(f'{key} is not for mechanism = "{self.mechanism}"')
        if self.uses_oauth:
            self._check_oauth()
        for key in ("password", "key_password", "client_secret"):
            if getattr(self, key) and getattr(self, f"{key}_file"):
                raise ValueError(f"give {key} or {key}_file, not both")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("mutual TLS needs both cert_file and key_file")
        if (self.key_password or self.key_password_file) and not self.key_file:
            raise ValueError("there is a password for a key, but no key_file")

    @property
    def uses_sasl(self) -> bool:
        return self.protocol.startswith("SASL")

    @property
    def uses_tls(self) -> bool:
        return self.protocol.endswith("SSL")

    @property
    def uses_oauth(self) -> bool:
        return self.mechanism == "OAUTHBEARER"

    def oauth_login(self) -> tuple[str, str]:
        """The client's id and secret at the token endpoint."""
        if not self.client_id:
            raise _error("OAUTHBEARER needs a client_id")
        if not (secret := self._secret("client_secret")):
            raise _error(
                "OAUTHBEARER needs a client secret. Set client_secret_file, "
                "or SKETCHWATCH_KAFKA_SECURITY_CLIENT_SECRET in the environment"
            )
        return self.client_id, secret

    def token_tls_context(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self.token_ca_file)
        except OSError:
            path = printable(self.token_ca_file)
            raise _error(f"token_ca_file {path} is missing, or holds no PEM certificate") from None

    def login(self) -> tuple[str, str]:
        """The SASL user name and password."""
        if not self.username:
            raise _error(f"{self.protocol} needs a username")
        if not (password := self._secret("password")):
            raise _error(
                f"{self.protocol} needs a password. Set password_file, "
                "or SKETCHWATCH_KAFKA_SECURITY_PASSWORD in the environment"
            )
        return self.username, password

    def key_passphrase(self) -> str:
        return self._secret("key_password")

    def tls_context(self) -> ssl.SSLContext:
        """Raises ConfigError, naming the file, for one that cannot be used."""
        for key in ("ca_file", "cert_file", "key_file"):
            if getattr(self, key):
                self._read(key)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = self.check_hostname
        try:
            if self.ca_file:
                context.load_verify_locations(self.ca_file)
            else:
                context.load_default_certs()
        except ssl.SSLError:
            raise _error(f"ca_file {printable(self.ca_file)} holds no PEM certificate") from None
        if self.cert_file:
            try:
                # Given no password at all, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, self.key_passphrase())
            except (ssl.SSLError, ValueError) as error:
                raise _error(self._why_unusable(error)) from None
        return context

    def _check_oauth(self) -> None:
        url = urlsplit(self.token_url or "")
        is_local = url.scheme == "http" and url.hostname in ("127.0.0.1", "::1", "localhost")
        if not url.hostname or "@" in url.netloc or not (url.scheme == "https" or is_local):
            raise ValueError(
                "OAUTHBEARER needs a token_url like https://HOST/PATH. http is for loopback only"
            )
        pair = r"[A-Za-z]+=[!-+\--~]+"
        if self.extensions and not re.fullmatch(f"{pair}(,{pair})*", self.extensions):
            raise ValueError("extensions must be NAME=VALUE[,NAME=VALUE...], with no spaces")

    def _why_unusable(self, error: Exception) -> str:
        cert, key = f"cert_file {printable(self.cert_file)}", f"key_file {printable(self.key_file)}"
        if "MISMATCH" in (getattr(error, "reason", None) or ""):
            return f"{key} is not the key of {cert}"
        if b"ENCRYPTED" in self._read("key_file") and b"CERTIFICATE" in self._read("cert_file"):
            return f"{key} is encrypted, and key_password is missing or wrong"
        return f"{cert} and {key} must be a certificate and its private key, in PEM"

    def _secret(self, key: str) -> str:
        given: Password | None = getattr(self, key)
        if given or not getattr(self, f"{key}_file"):
            return given.reveal() if given else ""
        try:
            text = self._read(f"{key}_file").decode("utf-8-sig").rstrip("\r\n")
        except UnicodeDecodeError:
            text = ""
        if not text or "\0" in text or "\n" in text:
            path = printable(getattr(self, f"{key}_file"))
            raise _error(f"{key}_file {path} must hold the password alone, on one line of UTF-8")
        return text

    def _read(self, key: str) -> bytes:
        path = getattr(self, key)
        try:
            with Path(path).open("rb") as file:
                return file.read(_LONGEST_SECRET)
        except OSError as error:
            raise _error(f"cannot read {key} {printable(path)}: {error.strerror}") from None


def _error(problem: str) -> ConfigError:
    return ConfigError(f"[kafka.security]: {problem}")
