"""What the screen says until the first flow comes."""

from consumers.core.screen import Label
from consumers.terminal.client import Client
from tests.consumers.web.test_live_flows import CONFIG, ticks
from tests.support.traffic import START_MS

NOTE = Label("No flows have come yet. Send NetFlow, IPFIX or sFlow to UDP port 2055 of flows-1.")


def test_the_screen_names_the_collector_until_flows_come(serve):
    worker = serve(CONFIG + '[http]\ncollector = "UDP port 2055 of flows-1"\n', now_ms=START_MS)
    client = Client(worker.url, None)
    screen = client.screen(False)
    assert (screen.state, screen.problems) == (Label("waiting for 1 router"), [NOTE])
    worker.feed(ticks(1))
    assert NOTE not in client.screen(False).problems
