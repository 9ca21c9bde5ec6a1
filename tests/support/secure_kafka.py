"""One real broker with a listener for each kind of security, and throwaway certificates."""

import base64
import json
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

from deploy.kafka.launcher import LocalKafka, free_port
from tests.support.tools import need

# A quote, spaces and a hash, which each client must pass on untouched.
PASSWORD = "correct horse's #7"
KEY_PASSWORD = "battery staple"
_LISTENERS = {
    "TLS": "SSL",
    "MUTUAL": "SSL",
    "LOGIN": "SASL_PLAINTEXT",
    "BOTH": "SASL_SSL",
    "OAUTH": "SASL_SSL",
    "MISNAMED": "SSL",
}
_MODULES = "org.apache.kafka.common.security"


def make_certificates(folder):
    """NAME.pem and NAME.key for two authorities and for those that they vouch for."""

    def make(name, *options):
        command = [need("openssl"), "req", "-x509", "-days", "2", "-subj", f"/CN={name}"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-keyout", f"{name}.key", "-out", f"{name}.pem", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    def signed_by(ca):
        return "-CA", f"{ca}.pem", "-CAkey", f"{ca}.key", "-addext", "basicConstraints=CA:FALSE"

    make("ca", "-nodes")
    make("other-ca", "-nodes")
    make("broker", "-nodes", *signed_by("ca"), "-addext", "subjectAltName=IP:127.0.0.1")
    make("misnamed", "-nodes", *signed_by("ca"), "-addext", "subjectAltName=DNS:kafka.invalid")
    make("client", "-passout", f"pass:{KEY_PASSWORD}", *signed_by("ca"))
    make("stranger", "-nodes", *signed_by("other-ca"))
    for name in ("broker", "misnamed"):
        both = (folder / f"{name}.key").read_text() + (folder / f"{name}.pem").read_text()
        (folder / f"{name}.store").write_text(both)
    return folder


class SecureKafka(LocalKafka):
    """`bootstrap` is a plain listener with every right. `addresses` has the others.

    The user "admin" and the client certificate have every right, and "sketchwatch" has none.
    """

    def __init__(self, certificates):
        scram = [(256, "admin"), (512, "admin"), (512, "sketchwatch")]
        super().__init__(
            format_arguments=[
                f'--add-scram=SCRAM-SHA-{bits}=[name={user},password="{PASSWORD}"]'
                for bits, user in scram
            ]
        )
        self.addresses = {name: f"127.0.0.1:{free_port()}" for name in _LISTENERS}
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **_LISTENERS}
        self.settings["listeners"] += "".join(f",{n}://{at}" for n, at in self.addresses.items())
        self.settings |= {
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "num.network.threads": "1",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": certificates / "broker.store",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": certificates / "ca.pem",
            "listener.name.mutual.ssl.client.auth": "required",
            "listener.name.misnamed.ssl.client.auth": "required",
            "listener.name.misnamed.ssl.keystore.location": certificates / "misnamed.store",
            "listener.name.login.sasl.enabled.mechanisms": "PLAIN",
            "listener.name.login.plain.sasl.jaas.config": (
                f'{_MODULES}.plain.PlainLoginModule required user_admin="{PASSWORD}";'
            ),
            "listener.name.both.sasl.enabled.mechanisms": "SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
            # Kafka's own validator of unsigned tokens, which checks their expiry and scope.
            "listener.name.oauth.oauthbearer.sasl.jaas.config": (
                f"{_MODULES}.oauthbearer.OAuthBearerLoginModule required "
                'unsecuredLoginStringClaim_sub="admin" unsecuredValidatorRequiredScope="kafka";'
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:admin;User:CN=client",
        }
        for bits in (256, 512):
            key = f"listener.name.both.scram-sha-{bits}.sasl.jaas.config"
            self.settings[key] = f"{_MODULES}.scram.ScramLoginModule required;"


class TokenServer(ThreadingHTTPServer):
    """An OAuth token endpoint over TLS that knows one client, "admin"."""

    def __init__(self, certificates, life_s):
        super().__init__(("127.0.0.1", 0), _TokenHandler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificates / "broker.store")
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url, self.life_s = f"https://127.0.0.1:{self.server_port}/token", life_s
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _TokenHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        known = login == f"admin:{PASSWORD}" and form["grant_type"] == ["client_credentials"]
        now_s, life_s = int(time.time()), self.server.life_s
        claims = {"sub": "admin", "iat": now_s, "exp": now_s + life_s, "scope": form["scope"][0]}
        parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
        token = "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)
        grant = {"access_token": token, "expires_in": life_s}
        body = json.dumps(grant if known else {"error": "invalid_client"}).encode()
        self.send_response(200 if known else 401)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
