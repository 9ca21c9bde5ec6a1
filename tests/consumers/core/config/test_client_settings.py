"""[kafka.client], compression, racks and OAuth, as far as they go without a broker."""

import asyncio

import pytest
from confluent_kafka import KafkaError

from consumers.core.errors import ConfigError, RestartNeeded
from consumers.runtime.kafka.clients import Clients
from consumers.runtime.kafka.refusals import with_remedy
from consumers.runtime.merge.faust_app import MergeApp
from tests.support.pipeline import make_plan

OAUTH = '[kafka.security]\nprotocol = "SASL_SSL"\nmechanism = "OAUTHBEARER"\n'


def kafka(text):
    return make_plan(text).settings.kafka


def test_names_may_be_quoted_or_not():
    config = kafka('[kafka.client]\n"client.rack" = "a"\nsocket.keepalive.enable = true')
    assert config.client_settings == {"client.rack": "a", "socket.keepalive.enable": "true"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[kafka.client]\nacks = 1", "exact counts depend on it"),
        ("[kafka.client]\ntopic.request.required.acks = 1", "exact counts depend on it"),
        ("[kafka.client]\nenable.auto.commit = true", "exact counts depend on it"),
        ("[kafka.client]\nenable.ssl.certificate.verification = false", "kafka.security"),
        ('[kafka.client]\ncompression.codec = "gzip"', "set compression in"),
        ("[kafka.client]\nlinger.ms = [1]", "must be text"),
        ('[kafka]\ncompression = "gzp"', 'Did you mean "gzip"'),
        ("[kafka]\nmax_message_bytes = 999999", ">= 1000000"),
        (OAUTH + 'token_url = "http://login.invalid/token"', "http is for loopback only"),
        (OAUTH + 'username = "a"', "username is not for mechanism"),
        (OAUTH + 'token_url = "https://login.invalid"\nextensions = "a"', "NAME=VALUE"),
    ],
)
def test_refused_settings_say_why(text, cause):
    with pytest.raises(ConfigError, match=cause):
        kafka(text)


def test_a_setting_that_librdkafka_lacks_is_named():
    with pytest.raises(ConfigError, match=r"kafka.client.*lingr\.ms"):
        Clients(kafka("[kafka.client]\nlingr.ms = 5")).producer()


def test_the_merge_stage_takes_the_rack_and_the_codec(tmp_path):
    async def made():
        config = kafka('[kafka]\nrack = "a"\ncompression = "gzip"')
        app = MergeApp(config, 1, tmp_path, "http://127.0.0.1:1")
        consumer = app.consumer._thread._create_consumer(loop=asyncio.get_running_loop())
        await consumer.stop()
        return consumer._client_rack, app.conf.producer_compression_type

    assert asyncio.run(made()) == ("a", "gzip")


def test_a_fatal_error_restarts_the_worker():
    clients = Clients(kafka(""))
    clients._on_error(KafkaError(KafkaError._TRANSPORT))
    clients.raise_if_fatal()
    clients._on_error(KafkaError(KafkaError.OUT_OF_ORDER_SEQUENCE_NUMBER, fatal=True))
    with pytest.raises(RestartNeeded):
        clients.raise_if_fatal()


@pytest.mark.parametrize(
    ("code", "key"),
    [
        (KafkaError.MSG_SIZE_TOO_LARGE, "max_message_bytes"),
        (KafkaError.UNSUPPORTED_COMPRESSION_TYPE, "Set compression"),
        (KafkaError.UNSUPPORTED_FOR_MESSAGE_FORMAT, "Set compression"),
    ],
)
def test_a_refused_message_names_the_key_to_set(code, key):
    assert key in with_remedy(KafkaError(code).str())
