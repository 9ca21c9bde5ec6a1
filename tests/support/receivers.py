"""Stand-ins for what Alertmanager notifies, on loopback: a web hook and a mail server."""

import base64
import email
import email.policy
import json
import re
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import StreamRequestHandler, ThreadingTCPServer

from tests.support.tools import need


def uncommented(routing, receiver, addresses):
    """The shipped routing with one block turned on, and its example addresses replaced."""
    block = re.search(rf"    # {receiver}:\n(    #   .*\n)+", routing)[0]
    own = block.replace("    # ", "    ")
    for example, address in addresses.items():
        assert example in own
        own = own.replace(example, address)
    return routing.replace(block, own)


@contextmanager
def _serving(server):
    server.received, server.address = [], f"127.0.0.1:{server.server_address[1]}"
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.received.append(json.loads(body))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"ok")  # As Slack answers.


def web_hook():
    """Its `received` has each JSON body."""
    return _serving(HTTPServer(("127.0.0.1", 0), _Hook))


class _Smtp(StreamRequestHandler):
    def handle(self):
        self._say("220 ready")
        while line := self.rfile.readline():
            verb, *words = line.decode().split()
            if verb == "EHLO":
                is_secure = isinstance(self.request, ssl.SSLSocket)
                self._say(f"250-hello\r\n250 {'AUTH PLAIN' if is_secure else 'STARTTLS'}")
            elif verb == "STARTTLS":
                self._say("220 go ahead")
                self.finish()
                self.request = self.server.tls.wrap_socket(self.request, server_side=True)
                self.setup()
            elif verb == "AUTH":
                self.server.login = base64.b64decode(words[1]).decode().split("\0")[1:]
                self._say("235 accepted")
            elif verb == "DATA":
                self._say("354 go ahead")
                self.server.received.append(self._message())
                self._say("250 accepted")
            elif verb == "QUIT":
                self._say("221 bye")
                break
            else:
                self._say("250 accepted")
        self.request.close()

    def _message(self):
        lines = []
        while (line := self.rfile.readline()) not in (b".\r\n", b""):
            lines.append(line.removeprefix(b"."))
        return email.message_from_bytes(b"".join(lines), policy=email.policy.default)

    def _say(self, text):
        self.wfile.write(f"{text}\r\n".encode())


def mail_server(folder):
    """With STARTTLS and a login. Clients must trust its `certificate`. `received` has each mail."""
    certificate, key = folder / "mail.pem", folder / "mail.key"
    command = [need("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=mail"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(command, capture_output=True, check=True)
    server = ThreadingTCPServer(("127.0.0.1", 0), _Smtp)
    server.daemon_threads, server.certificate = True, certificate
    server.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.tls.load_cert_chain(certificate, key)
    return _serving(server)
