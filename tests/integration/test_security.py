"""TLS, mutual TLS, SASL and ACLs on a real broker, for both stages and `send`."""

import re
import time
from pathlib import Path

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from consumers.core.errors import UserError
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.publisher import Publisher
from consumers.service import loader
from tests.support.secure_kafka import (
    KEY_PASSWORD,
    PASSWORD,
    SecureKafka,
    TokenServer,
    make_certificates,
)
from tests.support.site import Site
from tests.support.tools import cli, new_broker
from tests.support.traffic import QUICK, check_top_talkers, flow_config, flows

pytestmark = pytest.mark.kafka

MANUAL = Path(__file__).parents[2] / "docs/reference/security.md"
TLS = {"protocol": "SSL", "ca_file": "ca.pem"}
MUTUAL = {**TLS, "cert_file": "client.pem", "key_file": "client.key", "key_password": KEY_PASSWORD}
LOGIN = {"username": "admin", "password": PASSWORD}
PLAIN = {**LOGIN, "protocol": "SASL_PLAINTEXT", "mechanism": "PLAIN"}
SCRAM = {**LOGIN, **TLS, "protocol": "SASL_SSL", "mechanism": "SCRAM-SHA-512"}
WRONG = "not the password"


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def broker(certificates):
    with new_broker(certificates, kind=SecureKafka) as made:
        yield made


@pytest.fixture
def site(broker, tmp_path):
    """The test's own clients stay on the plain listener."""
    with Site(broker.bootstrap, tmp_path) as made:
        made.topic = f"input.{made.prefix}"  # Outside the prefix, as flow-messages is.
        made.configure(flow_config(stream=QUICK))
        (tmp_path / "flows.jsonl").write_bytes(b"\n".join(flows(2000, 15).to_json()))
        yield made


@pytest.fixture
def connect(site, broker, certificates, monkeypatch):
    """Points the site's later commands at a listener, with these settings."""

    def connect(listener, settings):
        site.bootstrap = broker.addresses[listener]
        for key, value in settings.items():
            text = str(certificates / value) if key.endswith("_file") else value
            variable = f"SKETCHWATCH_KAFKA_SECURITY_{key.upper()}"
            site.env[variable] = text
            monkeypatch.setenv(variable, text)

    return connect


def send(site):
    file = site.folder / "flows.jsonl"
    return cli("send", "-c", site.config, "--bootstrap", site.bootstrap, file, env=site.env)


def publish(site, values):
    """What `send` does, without the cost of a process."""
    settings = loader.load(None, {"kafka.bootstrap": site.bootstrap})
    publisher = Publisher(Clients(settings.kafka), site.topic)
    for value in values:
        publisher.send(value)
    publisher.drain()


def check_results(site):
    check_top_talkers(site.wait_for_records("top", 2000), flows(2000, 15), 10_000)


def check_nothing_leaks(worker):
    pages = [worker.get(path) for path in ("/metrics", "/readyz", "/", "/api/v1/monitors")]
    assert pages[0][0] == 200
    for text in (worker.log, *(body for _, body in pages)):
        assert "horse" not in text
        assert KEY_PASSWORD not in text


def documented_rights(site):
    rows = re.findall(
        r"^\| (Topic|Group) \| `(\S+)` \| (literal|prefixed) \| ([\w, ]+) \|",
        MANUAL.read_text(),
        re.M,
    )
    names = {"flow-messages": site.topic, "sketchwatch.": f"{site.prefix}."}
    return [
        AclBinding(
            ResourceType[resource.upper()],
            names[name],
            ResourcePatternType[pattern.upper()],
            "User:sketchwatch",
            "*",
            AclOperation[operation.upper()],
            AclPermissionType.ALLOW,
        )
        for resource, name, pattern, operations in rows
        for operation in operations.split(", ")
    ]


def grant(site, rights):
    for future in site.admin.create_acls(rights).values():
        future.result()


def test_doctor_names_each_missing_right_and_needs_only_the_documented_ones(site, connect):
    def doctor():
        done = cli("doctor", "-c", site.config, "--bootstrap", site.bootstrap, env=site.env)
        return done.returncode, done.stdout

    site.create_topic(1)
    site.produce(flows(50, 1).to_json())
    site.create_topic(1, f"{site.prefix}.alerts")
    rights = documented_rights(site)
    grant(site, [acl for acl in rights if acl.operation == AclOperation.WRITE])
    connect("BOTH", {**SCRAM, "username": "sketchwatch"})
    status, said = doctor()
    assert status == 1
    for lacking in (f"topic {site.topic}", f"topic {site.prefix}.alerts", f"group {site.prefix}."):
        assert f"lacks Read on the {lacking}" in said
    assert f"cannot create {site.prefix}.partials" in said
    grant(site, rights)
    status, said = doctor()
    assert (status, "50 records sampled" in said) == (0, True), said


def test_a_missing_right_to_the_group_is_named(site, connect):
    grant(site, [acl for acl in documented_rights(site) if acl.restype != ResourceType.GROUP])
    connect("BOTH", {**SCRAM, "username": "sketchwatch"})
    worker = site.start("merge")
    assert worker.process.wait(90) == 1
    assert f"does not let this user read the consumer group {site.prefix}.merge" in worker.log


def test_both_roles_run_over_sasl_ssl_with_only_the_documented_rights(site, connect):
    grant(site, documented_rights(site))
    site.create_topic()
    site.produce(flows(2000, 15).to_json())
    secret = site.folder / "password"
    secret.write_text(PASSWORD + "\n")
    login = {key: value for key, value in SCRAM.items() if key != "password"}
    connect("BOTH", {**login, "username": "sketchwatch", "password_file": secret})
    workers = [site.start(role, arguments=["--log-level", "debug"]) for role in ("ingest", "merge")]
    check_results(site)
    for worker in workers:
        check_nothing_leaks(worker.wait_ready())
        assert "uthorization" not in worker.log
        assert "Allow DescribeConfigs" in worker.log

    refused = send(site)  # Those rights do not include writing to the source.
    assert refused.returncode == 1
    assert f"Kafka refused a message for {site.topic}" in refused.stderr
    assert "uthorization failed" in refused.stderr


@pytest.mark.parametrize(
    ("listener", "settings"),
    [("MISNAMED", {**MUTUAL, "check_hostname": "false"}), ("LOGIN", PLAIN)],
)
def test_both_stages_connect(site, connect, listener, settings):
    connect(listener, settings)
    publish(site, flows(2000, 15).to_json())
    worker = site.start(arguments=["--log-level", "debug"])
    check_results(site)
    check_nothing_leaks(worker)


@pytest.mark.parametrize(
    ("listener", "settings"),
    [("TLS", TLS), ("MUTUAL", MUTUAL), ("BOTH", {**SCRAM, "mechanism": "SCRAM-SHA-256"})],
)
def test_a_publisher_connects(site, connect, listener, settings):
    site.create_topic(1, f"{site.prefix}.estimates")
    site.topic = f"{site.prefix}.estimates"
    connect(listener, settings)
    publish(site, [b'"hello"'])
    assert site.wait_for(site.received, "the message") == ["hello"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({**SCRAM, "password": WRONG}, 'authentication failed for the user "admin"'),
        ({**SCRAM, "ca_file": "other-ca.pem"}, "TLS certificate is not trusted"),
        ({**SCRAM, "username": "sketchwatch"}, "cannot create the topic"),
    ],
)
def test_refused_commands_say_why_and_exit(site, connect, settings, cause):
    connect("BOTH", settings)
    workers, sent = [site.start(role) for role in ("ingest", "merge")], send(site)
    outcomes = [(worker.process.wait(90), worker.log) for worker in workers]
    for status, output in (*outcomes, (sent.returncode, sent.stderr)):
        assert status == 1
        assert cause in output.splitlines()[-1]
        for unwanted in ("Traceback", WRONG, PASSWORD):
            assert unwanted not in output


@pytest.mark.parametrize(
    ("listener", "settings", "cause"),
    [
        ("LOGIN", {**PLAIN, "password": WRONG}, "Check the username and password"),
        ("BOTH", {**SCRAM, "mechanism": "PLAIN"}, "one of its own: SCRAM-SHA-"),
        ("TLS", SCRAM, "this listener does not use SASL"),
        ("TLS", {"protocol": "SSL"}, "not signed by the system's authorities"),
        ("MISNAMED", TLS, "is for another host name"),
        ("MUTUAL", TLS, "requires a client certificate"),
        (
            "MUTUAL",
            {**TLS, "cert_file": "stranger.pem", "key_file": "stranger.key"},
            "refused the client certificate",
        ),
    ],
)
def test_each_refusal_has_its_own_remedy(site, connect, listener, settings, cause):
    connect(listener, settings)
    with pytest.raises(UserError, match=f"^cannot connect to Kafka at {site.bootstrap}: .*{cause}"):
        publish(site, [b"never sent"])


def test_a_worker_with_another_protocol_waits_and_says_what_to_check(site, connect):
    connect("LOGIN", {})
    worker = site.start("ingest")
    site.wait_for(lambda: "check that its listener speaks PLAINTEXT" in worker.log, "the hint")
    assert worker.get("/readyz")[0] == 503


@pytest.fixture
def oauth(certificates):
    with TokenServer(certificates, life_s=10) as server:
        yield {
            **TLS,
            "protocol": "SASL_SSL",
            "mechanism": "OAUTHBEARER",
            "token_url": server.url,
            "token_ca_file": "ca.pem",
            "client_id": "admin",
            "client_secret": PASSWORD,
            "scope": "kafka",
            "extensions": "logicalCluster=lkc-1",
        }


def test_both_stages_log_in_with_tokens_and_renew_them(site, connect, oauth):
    site.create_topic()
    connect("OAUTH", oauth)
    worker = site.start(arguments=["--log-level", "debug"]).wait_ready()
    time.sleep(10)  # The broker ends a session when its token expires.
    publish(site, flows(2000, 15).to_json())
    check_results(site)
    check_nothing_leaks(worker)
    assert "eyJ" not in worker.log


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"client_secret": WRONG}, 'refused the client "admin" .status 401'),
        ({"token_ca_file": "other-ca.pem"}, "is not trusted. Check token_ca_file"),
        ({"scope": "other"}, "Check scope and extensions"),
    ],
)
def test_a_refused_token_says_what_to_check(site, connect, oauth, change, cause):
    connect("OAUTH", oauth | change)
    with pytest.raises(UserError, match=cause):
        publish(site, [b"never sent"])
