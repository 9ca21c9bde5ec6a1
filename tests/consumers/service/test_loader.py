import pytest

from consumers.core.errors import UserError
from consumers.core.units import Duration, iso_time, with_prefix
from consumers.service import loader, planning
from tests.support.pipeline import make_plan

MONITOR = '[[monitors]]\nname = "top"\nkind = "heavy_hitters"\nkey = ["src_addr"]\n'


def load(tmp_path, text, **flags):
    path = tmp_path / "sketchwatch.toml"
    path.write_text(text)
    return planning.build(loader.load(path, flags), path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            MONITOR.replace("src_addr", "src_ip"),
            'monitor "top": no field "src_ip" in flow records. Did you mean "src_addr"?',
        ),
        (MONITOR + 'windwo = "1m"', 'monitor "top": unknown key "windwo". Did you mean "window"?'),
        (MONITOR + "window = 60", 'monitor "top": "window": expected a duration such as "10s"'),
        (MONITOR + 'step = "7s"', "window (1m) must be a whole multiple of step (7s)"),
        (MONITOR + "epsilon = 1e-7", "Raise epsilon"),
        (MONITOR + 'stream = "flow"', 'no stream "flow". Did you mean "flows"?'),
        (MONITOR * 2, 'monitor "top": the name is used twice'),
        (MONITOR.replace("heavy_hitters", "heavy-hitter"), 'Did you mean "heavy_hitters"?'),
        (MONITOR.replace("[[monitors]]", "[monitors]"), "write [[monitors]], with double brackets"),
        (MONITOR.replace('name = "top"\n', ""), 'monitor 1: the key "name" is required'),
        (MONITOR.replace('"top"', '"a b"'), "only letters, digits"),
        ('[kafka]\nbootsrap = "x"', '[kafka]: unknown key "bootsrap". Did you mean "bootstrap"?'),
        ('[kafka]\nbootstrap = "http://x:1"', "bootstrap must be HOST:PORT"),
        ('[[streams]]\nname = "e"\nformat = "json"\ntime = "t"', "add [[monitors]]"),
        ('[[streams]]\nname = "e"\ntimezone = "Prague"', 'unknown timezone "Prague"'),
        ("[kafka", "not valid TOML"),
    ],
)
def test_an_error_names_the_file_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(UserError, match=r"sketchwatch\.toml: ") as error:
        load(tmp_path, text)
    assert message in str(error.value)


def test_flags_override_the_environment_which_overrides_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_KAFKA_BOOTSTRAP", "environment:1")
    monkeypatch.setenv("SKETCHWATCH_KAFKA_MERGE_PARTITIONS", "9")
    text = '[kafka]\nbootstrap = "file:1"\nmerge_partitions = 2\nprefix = "kept"'
    kafka = load(tmp_path, text, **{"kafka.bootstrap": "flag:1"}).settings.kafka
    assert (kafka.bootstrap, kafka.merge_partitions, kafka.prefix) == ("flag:1", 9, "kept")


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("SKETCHWATCH_KAFKA_SESSION_TIMEOUT", "soon")
    with pytest.raises(UserError, match=r"SKETCHWATCH_KAFKA_SESSION_TIMEOUT.*expected a duration"):
        loader.load(None)


@pytest.mark.parametrize(
    ("change", "keeps_state"),
    [
        ("top = 3", True),
        ('retention = "2h"', True),
        ('window = "60s"', True),
        ('[[streams]]\nname = "flows"\ngrace = "1m"', True),
        ('window = "2m"', False),
        ('weight = "packets"', False),
        ("epsilon = 0.01", False),
        ('[[streams]]\nname = "flows"\ntopic = "other"', False),
    ],
)
def test_which_changes_keep_a_monitors_state(change, keeps_state):
    before, after = (make_plan(MONITOR + extra).monitors["top"] for extra in ("", change))
    assert (before.id == after.id) == keeps_state
    assert planning.monitor_from_spec(after.spec).id == after.id


def test_units():
    assert [Duration.parse(text) for text in ("500ms", "1m30s", "1.5h")] == [500, 90_000, 5_400_000]
    assert [str(Duration(ms)) for ms in (0, 90_000, 7_200_000)] == ["0s", "90s", "2h"]
    assert iso_time(1_767_225_600_500) == "2026-01-01T00:00:00.500Z"
    assert [with_prefix(n, "B") for n in (999, 999_600, 1.25e9)] == ["999 B", "1 MB", "1.25 GB"]
