"""The manual's example of a new kind needs nothing but its file and its line."""

import re
from pathlib import Path

from consumers.service import registry
from consumers.terminal.client import Client
from consumers.terminal.drawing import draw
from tests.support.monitors import rendered
from tests.support.served import EVENTS, event

PAGE = (Path(__file__).parents[3] / "docs/development.md").read_text()


def test_a_new_kind_shows_everywhere(serve, tmp_path, monkeypatch):
    (tmp_path / "repeats.py").write_text(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1])
    name, place = re.search(r'`"(\w+)": "consumers.events.kinds.(.*?)"`', PAGE).groups()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(registry.KINDS, name, place)
    served = serve(EVENTS + '[[monitors]]\nname = "visits"\nkind = "repeats"\nkey = ["user"]')
    served.feed([event(1, user) for user in "ab" * 7])
    served.advance(70)
    (result,) = (out.message for out in served.outputs if out.message["monitor"] == "visits")
    assert result["estimate"] == 7 and "\n  7  (" in rendered(result)
    card = served.get("/live.json")["cards"][-1]
    assert (card["about"], card["value"]) == ("records for each user", "7")
    lines = draw(Client(served.url, None).screen(False), 120)
    assert any(line.plain.split()[:2] == ["visits", "7"] for line in lines)
    assert 'estimate{key="",kind="repeats",monitor="visits"} 7.0' in served.request("/metrics")[2]
