"""Every number on which a verdict or a filter rests, with its unit and its reason.

The floors are the user's, in `config`. Facts of protocols are in `services`.
"""

from typing import Annotated


class Limits:
    # What is looked at.
    evidence_s: Annotated[
        float, "seconds", "NetFlow's usual timeout, so that each flow has shown"
    ] = 60
    least_samples: Annotated[float, "packets", "Fewer cannot show a share of a tenth"] = 20
    least_records: Annotated[int, "records", "One can be wild, and two routers can export it"] = 3
    wild_times: Annotated[float, "times", "A record so far above the next ones is not believed"] = 4
    times_usual: Annotated[
        float, "times", "Steady traffic varies by less from minute to minute"
    ] = 2.5
    known_past_s: Annotated[float, "seconds", "A shorter past may be the flood's own beginning"] = (
        60
    )
    known_past_rows: Annotated[
        float, "records", "With fewer, a service can be absent by chance"
    ] = 12
    port_share: Annotated[float, "share", "Of a kind of traffic, for a port to be a service"] = 0.04
    floor_part: Annotated[float, "share", "Of the floor, since three vectors can add up to it"] = (
        1 / 3
    )
    going_on: Annotated[float, "share", "Of the floor, so a flood that hovers is one incident"] = (
        0.5
    )
    least_share: Annotated[float, "share", "Of an incident, for a vector to be worth a rule"] = 0.02

    # Who the victim is.
    carpet_hosts: Annotated[int, "hosts", "So many of a subnet, hit alike, make it the victim"] = 8
    stands_out: Annotated[
        float, "times", "Above its neighbours, for a host to be its own victim"
    ] = 5
    even_half: Annotated[float, "share", "In each half of a prefix that is hit as a whole"] = 0.15

    # Signs.
    unlike_times: Annotated[
        float, "times", "Faster growth than a service's usual sizes is foreign"
    ] = 8
    most_growth: Annotated[
        float, "times", "Beyond this, a past is too small to explain anything"
    ] = 100
    slow_pps: Annotated[float, "pps", "The slowest conversation that carries real traffic"] = 2
    suspect_times: Annotated[float, "times", "Raises slow_pps for bulky or foreign traffic"] = 5
    unseen_repeats: Annotated[float, "pairs", "Chance hides so many once in fifty samples"] = 4
    most_conversations: Annotated[float, "conversations", "More than a host keeps up at once"] = (
        200_000
    )
    most_ports: Annotated[float, "conversations", "For one source; a proxy or a CDN has fewer"] = (
        5000
    )
    one_size_share: Annotated[float, "share", "Real senders also send some shorter packets"] = 0.97
    size_spread: Annotated[float, "times", "A mix has packets so far from its median"] = 1.5
    crowd: Annotated[float, "sources", "More senders than real streams of one size have"] = 300
    vast_crowd: Annotated[float, "sources", "More servers than one site has tunnels to"] = 1000
    scanners: Annotated[float, "sources", "So few that probe a whole prefix are scanning it"] = 3
    answer_share: Annotated[float, "share", "Packets back for each, in a real exchange"] = 0.2
    request_share: Annotated[float, "share", "Of a real TCP service's packets carry data"] = 0.02
    bogon_share: Annotated[float, "share", "An eighth of random addresses cannot be sources"] = 0.05

    # Filters.
    term_cost: Annotated[float, "share", "Of a flood, that one term of its filter may let pass"] = (
        0.02
    )
    service_harm: Annotated[float, "share", "Of a service's packets; retries make up for less"] = (
        0.08
    )
    total_harm: Annotated[float, "share", "Of the victim's ordinary bytes"] = 0.01
