"""`query --exact` on real Kafka, with no worker."""

import json
import random
import subprocess
from collections import Counter

import pytest
from confluent_kafka import TopicPartition

from consumers.cli import exact
from consumers.core.units import HOUR
from consumers.events.explorer.question import Question
from consumers.runtime.kafka import range_reading
from consumers.service import loader
from consumers.service.exploring import plan_for_files
from tests.support.explorer import config, flow
from tests.support.served import at
from tests.support.tools import SKETCHWATCH
from tests.support.traffic import START_MS

START_S, END_S = 5 * 3600, 5 * 3600 + 600


def produce(site, written):
    """Each is when it was written, the flow's date, and its port. Gives the range's plain count."""
    site.create_topic(3, retention_ms=-1)
    for number, (stamp_s, second, port) in enumerate(written):
        value, stamp_ms = flow(second, 100 + number, dst_port=port), START_MS + 1000 * stamp_s
        site.producer.produce(site.topic, value, partition=number % 3, timestamp=stamp_ms)
    assert site.producer.flush(60) == 0
    truth = Counter()
    for number, (_, second, port) in enumerate(written):
        truth[port] += (100 + number) * (START_S <= second < END_S)
    return +truth


def disorderly(delays):
    rng = random.Random(0)
    return sorted((s + rng.choice(delays), s, rng.randrange(20)) for s in range(0, 12 * 3600, 4))


def ask(site, more="", late_ms=None, span_s=(START_S, END_S)):
    path = site.configure(config(more=more).replace('"input"', '"$TOPIC"'))
    settings, answers = loader.load(path, {"kafka.bootstrap": site.bootstrap}), []
    span = {"start_ms": START_MS + 1000 * span_s[0], "end_ms": START_MS + 1000 * span_s[1]}
    question = Question(by=("dst_port",), top=100, **span)
    _, monitor = plan_for_files(settings, path, None, None, question, any_field=True)
    exact.ask_topic(monitor, question, settings.kafka, late_ms, answers.append)
    return {item.key["dst_port"]: item.upper for item in answers[0].items}, answers[0]


def test_the_command_counts_late_flows_and_joins_no_group(site):
    truth = produce(site, disorderly([-30, 0, 5, 900, 5 * 3600]))
    site.produce([b"no flow"])
    site.configure(config().replace('"input"', '"$TOPIC"'))
    command = [*SKETCHWATCH, "query", "--exact", "--json", "--by", "dst_port", "--top", "100"]
    command += ["-c", site.config, "--bootstrap", site.bootstrap, "--rows", "1000"]
    command += ["--start", at(START_S), "--end", at(END_S)]
    done = subprocess.run(command, env=site.env, capture_output=True, check=True, text=True)
    answer = json.loads(done.stdout)
    assert {item["key"]["dst_port"]: item["lower"] for item in answer["items"]} == truth
    assert len(answer["records"]) == 150 and answer["final"] and "warnings" not in answer
    assert "10,800 records read, 1 skipped" in done.stderr
    groups = site.admin.list_consumer_groups().result().valid
    assert not [group for group in groups if site.prefix in group.group_id]


@pytest.mark.parametrize(
    "more", ["", '[kafka.client]\n"client.id" = "x"'], ids=["direct", "client"]
)
def test_of_a_long_topic_only_a_part_is_read(site, monkeypatch, capsys, more):
    monkeypatch.setattr(range_reading, "_CHEAP_MESSAGES", 0)
    truth = produce(site, disorderly([-30, 0, 5, 900, 900, 900]))
    found, answer = ask(site, more)
    assert found == truth and "--late reads on" in answer.warnings[0]
    assert (
        int(capsys.readouterr().err.split(" records read")[0].split()[-1].replace(",", "")) < 1500
    )
    assert ask(site, more, late_ms=24 * HOUR)[1].warnings == []


def test_old_flows_that_were_all_written_at_once_are_found(site, monkeypatch):
    monkeypatch.setattr(range_reading, "_CHEAP_MESSAGES", 0)
    monkeypatch.setattr(range_reading, "_BATCH", 100)
    truth = produce(site, [(30 * 86_400, second, port) for _, second, port in disorderly([0, 60])])
    assert ask(site)[0] == truth


def test_it_says_if_retention_cut_the_range_and_if_the_topic_is_missing(site):
    with pytest.raises(exact.InputError, match=site.topic):
        ask(site)
    truth = produce(site, disorderly([0]))
    for offset, is_cut in ((1000, False), (1520, True)):
        cut = [TopicPartition(site.topic, partition, offset) for partition in range(3)]
        for future in site.admin.delete_records(cut).values():
            future.result()
        found, answer = ask(site)
        assert answer.expired == answer.incomplete == is_cut == (found != truth)
    assert "no longer keeps what was written before 2026-01-01T05:04" in answer.warnings[0]


def test_a_range_beyond_the_topics_records_says_so_and_is_not_complete(site):
    produce(site, [(second, second, 1) for second in range(START_S, END_S)])
    for span_s, rows in (((0, 60), 0), ((0, END_S), 600), ((START_S, END_S + 600), 600)):
        answer = ask(site, span_s=span_s)[1]
        (warning,) = answer.warnings
        assert answer.rows == rows and answer.shortfall
        assert f"from {at(START_S)} to {at(END_S)}" in warning
