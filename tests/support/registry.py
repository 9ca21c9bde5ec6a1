"""A schema registry for tests, behind a door that can be shut.

With SKETCHWATCH_TEST_REGISTRY set to the URL of a real registry, requests are passed on to it.
Otherwise they are answered here, as Confluent's API describes.
"""

import io
import json
import os
import threading
import urllib.error
import urllib.request
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro

_REAL = os.environ.get("SKETCHWATCH_TEST_REGISTRY")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))

PMACCT = {
    "type": "record",
    "name": "acct_data",
    "fields": [
        {"name": "ip_src", "type": "string"},
        {"name": "tcp_flags", "type": {"type": "array", "items": "string"}},
        {"name": "stamp_inserted", "type": ["null", "string"]},
        {"name": "stamp_updated", "type": ["null", "string"]},
        {"name": "packets", "type": ["null", "long"]},
        {"name": "bytes", "type": ["null", "long"]},
    ],
}


def pmacct_record(size):
    times = {"stamp_inserted": "2026-01-01 00:00:00", "stamp_updated": "2026-01-01 00:00:30"}
    return {
        "ip_src": "10.0.0.1",
        "tcp_flags": ["NULL", "SYN"],
        **times,
        "packets": 1,
        "bytes": size,
    }


def avro(schema, record, number=None):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, record)
    return (b"" if number is None else number.to_bytes(5)) + out.getvalue()


class Registry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/api"
        self.is_down, self.requests, self.schemas = False, 0, {}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def register(self, schema):
        if not _REAL:
            self.schemas[len(self.schemas) + 1] = json.dumps(schema)
            return len(self.schemas)
        body = json.dumps({"schema": json.dumps(schema)}).encode()
        kind = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        request = urllib.request.Request(f"{_REAL}/subjects/{uuid.uuid4()}/versions", body, kind)
        with _DIRECT.open(request) as answer:
            return json.load(answer)["id"]

    def answer(self, path):
        self.requests += 1
        if self.is_down:
            return 503, b"no healthy upstream"
        if not path.startswith("/api/schemas/ids/"):
            return 404, b'{"error_code": 404, "message": "HTTP 404 Not Found"}'
        if _REAL:
            try:
                with _DIRECT.open(_REAL + path.removeprefix("/api")) as answer:
                    return answer.status, answer.read()
            except urllib.error.HTTPError as error:
                with error:
                    return error.code, error.read()
        if schema := self.schemas.get(int(path.partition("?")[0].rpartition("/")[2])):
            return 200, json.dumps({"schema": schema}).encode()
        return 404, b'{"error_code": 40403, "message": "Schema not found"}'


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, body = self.server.answer(self.path)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
