"""An attack or a surge: one incident, from its first alert to its end."""

from typing import Annotated

from msgspec import Struct

from consumers.core.messages.alerts import Alert
from consumers.core.messages.common import Number, doc


class Share(Struct):
    name: Annotated[str, doc('Such as "AS64500 Example" or "edge-1 transit-a"')]
    share: Annotated[float, doc("Of the vector's packets, from 0 to 1")]


class Vector(Struct, kw_only=True):
    name: Annotated[str, doc('Such as "ntp_amplification" or "syn_flood"')]
    bps: Number
    pps: Number
    sources: Annotated[int, doc("About how many addresses it comes from")]
    filter: Annotated[str, doc("Selects its flows to the victim, in the filter language")]
    collateral_bps: Annotated[Number, doc("Ordinary traffic that the filter also matches")] = 0
    collateral_share: Annotated[float, doc("The same, of the victim's ordinary bytes")] = 0
    separable: Annotated[bool, doc("True only if a rule for the filter is known to be safe")] = True
    source_as: list[Share] = []
    interfaces: Annotated[list[Share], doc("Where it enters")] = []
    source_port: Annotated[int | None, doc("For amplification, the port that it comes from")] = None
    collateral_known: Annotated[bool, doc("False if the victim's past was hardly seen")] = True
    harms: Annotated[tuple[str, ...], doc("Why a rule would not be safe, in sentences")] = ()
    since: Annotated[str | None, doc("When its first flows began")] = None
    until: Annotated[str | None, doc("When its last flows so far ended")] = None


class AttackAlert(Alert, kw_only=True):
    """`alert` is attack or surge, and `key` is {"victim": an address or a prefix}.

    It fires again when its vectors change.
    """

    revision: Annotated[int, doc("0 when it first fires, and one more for each message")] = 0
    direction: Annotated[str, doc("incoming; with [[networks]], outgoing or transit")] = "incoming"
    network: Annotated[str | None, doc("The victim's named network, or else the sources'")] = None
    bps: Number
    pps: Number
    peak_bps: Number
    peak_pps: Number
    duration_seconds: Number
    vectors: Annotated[list[Vector], doc("Once it has ended, all that it had, each at its peak")]
    reasons: Annotated[tuple[str, ...], doc("The signs behind the verdict, and any doubts")] = ()
    sure: Annotated[bool, doc("False for a surge, and if ordinary use could look the same")] = True
    rates_unsure: Annotated[bool, doc("The rates may be far off. `reasons` says why")] = False
    end_unknown: Annotated[bool, doc("Its routers' flows stopped, so it may still go on")] = False

    @property
    def message_key(self) -> str:
        return f"{super().message_key}/{self.revision}"
