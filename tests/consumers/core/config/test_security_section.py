import pytest

from consumers.core.config.section import to_table
from consumers.core.errors import ConfigError
from consumers.runtime.kafka.clients import Clients
from consumers.service import loader
from tests.support.secure_kafka import make_certificates

SASL = 'protocol = "SASL_SSL"\nmechanism = "PLAIN"\nusername = "me"\n'
TLS = 'protocol = "SSL"\n'
CLIENT = TLS + 'cert_file = "client.pem"\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = make_certificates(tmp_path_factory.mktemp("certificates"))
    for name, content in {
        "empty": b"\n",
        "binary": b"\xff\xfe",
        "windows": b" s3cret \r\n",
    }.items():
        (made / name).write_bytes(content)
    return made


@pytest.fixture
def load(folder, monkeypatch):
    monkeypatch.chdir(folder)

    def load(text):
        (folder / "config.toml").write_text(f"[kafka.security]\n{text}")
        return loader.load(folder / "config.toml")

    return load


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('protocol = "sasl_ssl"', 'Did you mean "SASL_SSL"?'),
        ('protocol = "x"', "Choose from PLAINTEXT, SSL, SASL_PLAINTEXT, SASL_SSL."),
        ('protocol = "SASL_SSL"', "needs a mechanism"),
        ('protocol = "SASL_SSL"\nmechanism = "scram-512"', 'Did you mean "SCRAM-SHA-512"?'),
        ('password = "s3cret"', 'password needs protocol = "SASL_SSL"'),
        ('ca_file = "ca.pem"', 'ca_file needs protocol = "SSL"'),
        ('pasword = "s3cret"', 'Did you mean "password"?'),
        (SASL + 'password = ["s3cret"]', "expected text in quotes"),
        (SASL + 'password = "s3cret"\npassword_file = "x"', "not both"),
        (CLIENT, "both cert_file and key_file"),
        (TLS + 'key_password = "s3cret"', "no key_file"),
    ],
)
def test_contradictions_are_refused_on_loading(load, text, cause):
    with pytest.raises(ConfigError) as caught:
        load(text)
    assert cause in str(caught.value)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SASL, "SKETCHWATCH_KAFKA_SECURITY_PASSWORD"),
        ('protocol = "SASL_SSL"\nmechanism = "PLAIN"', "needs a username"),
        (SASL + 'password_file = "absent"', "cannot read password_file absent: No such file"),
        (SASL + 'password_file = "empty"', "must hold the password alone"),
        (SASL + 'password_file = "binary"', "must hold the password alone"),
        (TLS + 'ca_file = "."', "cannot read ca_file .: Is a directory"),
        (TLS + 'ca_file = "empty"', "holds no PEM certificate"),
        (CLIENT + 'key_file = "client.key"', "key_password is missing or wrong"),
        (CLIENT + 'key_file = "client.key"\nkey_password = "s3cret"', "is missing or wrong"),
        (CLIENT + 'key_file = "stranger.key"', "is not the key of cert_file client.pem"),
        (CLIENT + 'key_file = "binary"', "in PEM"),
    ],
)
def test_secrets_and_files_are_needed_only_to_connect(load, text, cause):
    settings = load(text)
    with pytest.raises(ConfigError) as caught:
        Clients(settings.kafka)
    assert cause in str(caught.value)
    assert "s3cret" not in str(caught.value)


def test_a_password_file_loses_only_its_line_end(load):
    assert load(SASL + 'password_file = "windows"').kafka.security.login() == ("me", " s3cret ")


def test_a_password_from_the_environment_is_never_printed(load, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_KAFKA_SECURITY_PASSWORD", "s3cret")
    settings = load(SASL)
    assert settings.kafka.security.login() == ("me", "s3cret")
    assert (
        "s3cret"
        not in f"{settings!r} {to_table(settings)} {vars(settings.kafka.security.password)}"
    )
