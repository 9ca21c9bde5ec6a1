"""The token, the Host check and the [http] section."""

import logging

import pytest

from consumers.core.config.http import HttpConfig
from consumers.core.config.section import convert
from consumers.core.errors import ConfigError
from consumers.web.address import advertised
from tests.support.served import EVENTS

TOKEN = "s3cret-of-the-test"
GUARDED = ["/metrics", "/live.json", "/api/v1/monitors", "/api/v1/alerts", "/api/v1/status"]


def test_data_needs_the_token_and_probes_do_not(serve, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "token").write_text(TOKEN + "\n")
    worker = serve(EVENTS + f'[http]\ntoken_file = "{tmp_path}/token"')
    for path in [*GUARDED, "/internal/report", "/nothing"]:
        for wrong in ("", TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN[:-1]}", "Bearer é"):
            status, headers, _ = worker.request(path, {"Authorization": wrong})
            assert (status, headers["WWW-Authenticate"]) == (401, "Bearer")
    for path in GUARDED:
        status, _, body = worker.request(path, {"Authorization": f"bearer {TOKEN}"})
        assert status == 200
        assert TOKEN not in body
    for path in ("/healthz", "/readyz", "/", "/page.js"):
        assert worker.request(path)[0] == 200
    assert TOKEN not in caplog.text + repr(worker.worker_state.plan.settings)


def test_a_token_that_cannot_be_used_is_an_error_that_does_not_show_it(tmp_path):
    config = HttpConfig(token_file=str(tmp_path / "token"))
    with pytest.raises(ConfigError, match="cannot read the token file"):
        config.read_token()
    for content in ("", "\n", f"{TOKEN} {TOKEN}", TOKEN * 1000):
        (tmp_path / "token").write_text(content)
        with pytest.raises(ConfigError, match="must hold") as caught:
            config.read_token()
        assert TOKEN not in str(caught.value)


def test_a_loopback_server_answers_only_to_its_own_names(serve):
    worker = serve(EVENTS + '[http]\nallowed_hosts = ["Flows.example"]')
    for host in ("localhost:1", "127.0.0.1", "[::1]:9464", "flows.example:443"):
        assert worker.request("/live.json", {"Host": host})[0] == 200
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example"):
        assert "allowed_hosts" in worker.error("/live.json", 403, {"Host": host})
    assert serve().request("/metrics", {"Host": "flows.example"})[0] == 403
    assert worker.request("/healthz", {"Host": "other.example"})[0] == 200


def test_allowed_hosts_from_the_environment(serve, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_HTTP_ALLOWED_HOSTS", "a.example, b.example")
    assert serve().request("/metrics", {"Host": "b.example"})[0] == 200


def test_the_api_is_read_only_and_every_answer_has_the_policy(serve):
    worker = serve()
    for method, path, expected in [
        ("POST", "/api/v1/monitors", 405),
        ("GET", "/static/../server.py", 404),
        ("GET", "/", 200),
    ]:
        status, headers, _ = worker.request(path, method=method)
        assert status == expected
        assert headers["Content-Security-Policy"].startswith("default-src 'none'")
        assert "unsafe" not in headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("config", "url"),
    [
        (HttpConfig(), "http://127.0.0.1:80"),
        (HttpConfig(listen="[::1]:0"), "http://[::1]:80"),
        (HttpConfig(listen="0.0.0.0:80"), "http://127.0.0.1:80"),
        (HttpConfig(listen="0.0.0.0:80", advertise="https://a.example/"), "https://a.example"),
    ],
)
def test_the_advertised_url(serve, config, url):
    assert advertised(config, 80, broker=serve().url.removeprefix("http://")) == url


@pytest.mark.parametrize(
    "table",
    [
        {"advertise": "a.example:9464"},
        {"advertise": f"http://me:{TOKEN}@a.example"},
        {"advertise": "http://a.example:99999"},
        {"allowed_hosts": ["a.example:443"]},
        {"max_range": "0s"},
        {"token": TOKEN},
    ],
)
def test_bad_settings_are_named(table):
    with pytest.raises(ConfigError, match=next(iter(table))) as caught:
        convert(table, HttpConfig, "[http]")
    assert TOKEN not in str(caught.value)
