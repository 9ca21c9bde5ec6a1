import base64
import gzip
import json

import pytest

from consumers.core.errors import ConfigError, InputError
from tests.support.documents import CONFIG, Cluster, brief, in_order, page, prose
from tests.support.tools import cli, replay

TEXT = prose(1)
STORY = (
    "今天上午，市政府召开会议，讨论了新的交通计划。许多居民认为这个计划可以改善他们的生活，"
    "但是也有人担心工程的时间太长。专家表示，城市的发展需要更多的公共汽车和地铁。"
)


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "config.toml"
    path.write_text(CONFIG.replace("$TOPIC", "pages") + "containment = 0.8\n")
    return path


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path / "cluster")


def read(cluster, path):
    batches = cluster.plan.stream(None).format.read_file(path, lambda _: None)
    return (batch.value(index) for batch in batches for index in range(len(batch)))


def test_licences(config, data):
    found = brief(replay("-c", config, data / "documents/licences"))
    assert ("osl-3.0.txt", "resembles", "afl-3.0.txt") in found
    assert ("bsd-2-clause.txt", "contained_in", "bsd-2-clause-patent.txt") in found


def test_versions_of_a_site_match_only_themselves(config, data):
    found = brief(replay("-c", config, data / "documents/site-versions"))
    assert all(later.split("/")[1] == earlier.split("/")[1] for later, _, earlier in found)
    assert len(found) == 12 * 10  # Every pair of the five dates.


def test_a_folder_in_three_charsets_with_bad_files(config, tmp_path):
    folder = tmp_path / "site"
    (folder / "old").mkdir(parents=True)
    (folder / "[red]a.txt").write_text(STORY, "utf-8")
    (folder / "b.HTML").write_text(f"<p>{STORY}", "utf-16")
    (folder / "old/c.txt").write_text(STORY, "gb2312")
    (folder / "deep.html").write_text("<div>" * 100_000)
    (folder / "huge.txt").write_text("word " * 2**20)
    (folder / "gone.txt").symlink_to("nowhere")
    (folder / "logo.png").write_bytes(b"\x89PNG")
    done = cli("replay", "-c", config, folder)
    assert done.returncode == 0, done.stderr
    for pair in ("b.HTML resembles [red]a.txt", "old/c.txt resembles b.HTML"):
        assert pair in done.stdout
    assert '"deep.html": its HTML is nested more than 512' in done.stderr
    assert '"huge.txt": it is larger than the limit of 4 MiB' in done.stderr
    assert "3 records read, 3 skipped" in done.stderr


def test_a_folder_without_pages_is_an_error(cluster, tmp_path):
    with pytest.raises(InputError, match=r"no \.txt or \.html files"):
        list(read(cluster, tmp_path))


def response(url, body, headers="Content-Type: text/html", status=200, kind="response"):
    block = f"HTTP/1.1 {status} X\r\n{headers}\r\n\r\n".encode() + body
    head = f"WARC/1.0\r\nWARC-Type: {kind}\r\nWARC-Target-URI: {url}\r\n"
    head += f"WARC-Date: 2026-01-01T00:00:00Z\r\nContent-Length: {len(block)}\r\n\r\n"
    return head.encode() + block + b"\r\n\r\n"


@pytest.mark.parametrize("name", ["crawl.warc", "crawl.warc.gz"])
def test_web_archives(cluster, tmp_path, name):
    zipped = gzip.compress(STORY.encode())
    chunked = b"%x\r\n%s\r\n0\r\n\r\n" % (len(zipped), zipped)
    records = [
        response("http://a/", STORY.encode("gbk"), "Content-Type: text/plain; charset=gb2312"),
        response("http://b/", chunked, "Content-Encoding: gzip\r\nTransfer-Encoding: chunked"),
        response("http://missing/", STORY.encode(), status=404),
        response("http://image/", STORY.encode(), "Content-Type: image/png"),
        response("http://again/", b"", kind="revisit"),
        response("http://bomb/", gzip.compress(bytes(5 << 20)), "Content-Encoding: gzip"),
    ]
    path = tmp_path / name
    path.write_bytes(b"".join(map(gzip.compress if name.endswith("gz") else bytes, records)))
    (alert,) = cluster.send_pages(*read(cluster, path))
    assert (alert["id"], alert["match_url"]) == ("http://b/", "http://a/")
    assert cluster.rejects == ['document "http://bomb/": it is larger than the limit of 4 MiB']


@pytest.mark.parametrize("rest", [response("http://b/", b"x" * 99)[:-30], b"junk\r\n" * 3])
def test_a_broken_archive_gives_its_pages_and_then_an_error(cluster, tmp_path, rest):
    (tmp_path / "cut.warc").write_bytes(response("http://a/", b"whole") + rest)
    pages = read(cluster, tmp_path / "cut.warc")
    assert json.loads(next(pages))["html"] == "whole"
    with pytest.raises(InputError, match=r"cut\.warc: WARC record 2"):
        next(pages)


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (b"<html>", "expected JSON"),
        (b'{"id": "\xff", "text": ""}', "expected JSON"),
        (b'{"text": "x"}', 'missing required field "id"'),
        (b'{"id": "x", "body": "x"}', 'neither "text" nor "html"'),
        (b'{"id": "x", "text": 3}', 'at "text"'),
        (b'{"id": "x", "y": ' + b"[" * 100_000, "expected JSON"),
        (page("x", "", "yesterday"), '"time" is neither an epoch time nor an ISO 8601 date'),
        (page("x", "", 1e300), "epoch time"),
        (page("x" * 5000, ""), "4096"),
        (page("x", "word " * 2**20), "limit of 4 MiB"),
    ],
    ids=range(10),
)
def test_a_bad_record_is_skipped_alone(cluster, record, cause):
    assert len(cluster.send_pages(page("a", TEXT), record, b"", page("b", TEXT))) == 1
    (reason,) = cluster.rejects
    assert cause in reason


def test_raw_bytes_and_times_in_any_form(tmp_path):
    cluster = Cluster(tmp_path, stream={"time": "seen", "timezone": "Asia/Shanghai"})
    raw = base64.b64encode(STORY.encode("gb2312")).decode()
    records = [
        {"id": "first", "text": STORY, "seen": "2026-01-01T07:59:59"},
        {"id": "third", "html_base64": raw, "seen": 1_767_225_601},
        {"id": "second", "text_base64": raw, "charset": "gbk", "seen": 1_767_225_600 * 10**9},
    ]
    found = in_order(cluster.send_pages(*(json.dumps(record).encode() for record in records)))
    assert [(alert["id"], alert["match"]) for alert in found] == [
        ("second", "first"),
        ("third", "first"),
        ("third", "second"),
    ]


@pytest.mark.parametrize("keys", [{"resemblance": 80}, {"modulus": 3}, {"retention": "0s"}])
def test_bad_config_names_the_key(tmp_path, keys):
    with pytest.raises(ConfigError, match=next(iter(keys))):
        Cluster(tmp_path, **keys)
