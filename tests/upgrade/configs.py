"""Configs that between them set every released key, and make every released kind and format."""

from ipaddress import ip_network

from tests.support.mmdb import write_mmdb
from tests.upgrade.answers import MONITORS

_SERVICE = """
[kafka]
bootstrap = "127.0.0.1:9092,127.0.0.1:9093"
prefix = "edge"
replication_factor = 3
merge_partitions = 8
partials_retention_mb = 256
session_timeout = "10s"

[kafka.security]
protocol = "SASL_SSL"
mechanism = "SCRAM-SHA-512"
username = "reader"
password{file} = "one"
ca_file = "ca.pem"
cert_file = "cert.pem"
key_file = "key.pem"
key_password{file} = "two"
check_hostname = false

[http]
listen = "127.0.0.1:9000"
advertise = "http://127.0.0.1:9000"
allowed_hosts = ["watch.example.net"]
token_file = "token"
max_range = "1d"
query_timeout = "5s"

[state]
dir = "elsewhere"

[alertmanager]
urls = ["http://127.0.0.1:9093"]
"""
_RULES = """
[[alerts]]
name = "rate"
monitor = "m0"
rate_above = "1 Gbps"
clear_below = "600 Mbps"
fire_after = "1m"
hold = "5m"
min_total = 1000
allow = ["192.0.2.10"]
thresholds = { "198.51.100.0/24" = "5 Gbps" }
severity = "critical"

[[alerts]]
name = "level"
monitor = "m0"
above = 1e9

[[alerts]]
name = "share"
monitor = "m0"
share_above = 0.25

[[alerts]]
name = "baseline"
monitor = "m2"
deviation = 6
direction = "both"
learn = 60

[[alerts]]
name = "silence"
stream = "s"
silent_for = "2m"
"""
_BYTES = 'key = ["src_addr"]\nweight = "bytes"'
_TUNED = [
    f'kind = "heavy_hitters"\n{_BYTES}\nstream = "s"\nwindow = "5m"\nstep = "1m"\n'
    'retention = "2d"\n'
    'top = 5\nepsilon = 0.01\nprorate = true\ngroup_by = ["sampler_address"]\nmax_groups = 16\n'
    'where = { proto = "tcp", src_addr = "10.0.0.0/8", dst_port = { not = 22 } }',
    'kind = "distinct"\nkey = ["src_addr/24"]\nepsilon = 0.05\ndelta = 0.01',
    f'kind = "f2"\n{_BYTES}\nuniverse = 1000',
    f'kind = "l2_heavy_hitters"\n{_BYTES}\nkey_bytes = 32',
    'kind = "prefixes"\nkey = ["dst_addr"]\nshare = 0.05\nipv4 = [32, 20]\nipv6 = [64, 40]',
    f'kind = "changes"\n{_BYTES}\ndirection = "up"',
    'kind = "sample"\nweight = "bytes"\nsize = 3\nsquared = true\nfields = ["src_addr"]',
]
_JOB = 'seed = 3\nwindow_size = 500\ntimeout = "1m"\nretention = "1d"\nmemory_mb = 256'
_MATRICES = {
    "product": "samples = 20\noptimal = false\nsplit = 4",
    "cur": 'columns = 12\nrows = 12\nmiddle = "least_squares"',
    "least_squares": "epsilon = 0.3\ndelta = 0.2",
    "sparsifier": "epsilon = 0.5\ndelta = 0.2\ngraph = true",
}
_DUPLICATES = (
    'resemblance = 0.7\ncontainment = 0.8\nretention = "1d"\nmax_matches = 3\nshingle_words = 4\n'
    "modulus = 4\nmemory_mb = 128"
)
_COUNT = ['kind = "count"']


def _config(stream, monitors):
    tables = (f'[[monitors]]\nname = "m{n}"\n{table}\n' for n, table in enumerate(monitors))
    return f'[[streams]]\nname = "s"\n{stream}\n{"".join(tables)}'


FIRST_CONFIGS = {
    "empty": "",
    "service": _SERVICE.format(file=""),
    "service with files": _SERVICE.format(file="_file"),
    "windowed": _config('format = "goflow2"', MONITORS.values()) + _RULES,
    "tuned": _config(
        'topic = "edge"\nformat = "goflow2"\ngrace = "5s"\nidle = "1m"\nmax_future = "1m"\n'
        'default_sampling_rate = 100\noverride_sampling_rate = { "192.0.2.0/24" = 4096 }',
        _TUNED,
    ),
    **{
        name: _config(f'format = "{name}"', _COUNT)
        for name in ("auto", "goflow2-protobuf", "nfdump", "pmacct")
    },
    "json": _config('topic = "t"\nformat = "json"\ntime = "at"', _COUNT),
    "csv": _config(
        'topic = "t"\nformat = "csv"\ncolumns = ["at", "user"]\ntime = "at"\n'
        'time_format = "%d.%m.%Y %H:%M"\ntimezone = "Europe/Prague"\ndecimal = ","\n'
        'encoding = "cp1252"',
        _COUNT,
    ),
    "documents": _config(
        'topic = "t"\nformat = "documents"\ndefault_time = 2026-01-01T00:00:00Z',
        ['kind = "duplicates"', f'kind = "duplicates"\n{_DUPLICATES}'],
    ),
    "matrix": _config(
        'topic = "t"\nformat = "matrix"',
        [f'kind = "{kind}"' for kind in _MATRICES]
        + [f'kind = "{kind}"\n{keys}\n{_JOB}' for kind, keys in _MATRICES.items()],
    ),
}

# What 72d3cea added.
_HOSTED = """
[kafka]
max_message_bytes = 1000000
compression = "gzip"
rack = "a"
client = { "socket.keepalive.enable" = true }

[kafka.security]
protocol = "SASL_SSL"
mechanism = "OAUTHBEARER"
token_url = "https://login.example/token"
token_ca_file = "ca.pem"
client_id = "reader"
client_secret{file} = "three"
scope = "kafka"
extensions = "cluster=one"

[alertmanager]
max_age = "2h"
"""
_MITIGATION = """
[mitigation]
method = "blackhole"
protected = ["198.51.100.53"]
max_rules = 5
expire = "10m"
hold = "1m"
inseparable = "rate-limit"
rate_limit = "5 Mbps"
ban_prefixes = true
next_hop = "192.0.2.2"
next_hop_ipv6 = "100::2"
communities = ["64500:666"]
notify_script = "notify"
journal = "journal.json"
"""
_INVENTORY = """
[geo]
asn = "geo.mmdb"
country = "geo.mmdb"

[[networks]]
name = "acme"
prefixes = ["198.51.100.0/24"]

[[networks]]
file = "networks.txt"

[[routers]]
address = "192.0.2.1"
name = "edge-1"
interfaces = { 7 = { name = "transit", speed = "10 Gbps", external = true } }

[[alerts]]
name = "full"
monitor = "m0"
utilisation_above = 0.8

[[alerts]]
name = "customer"
monitor = "m1"
total = true
rate_above = "1 Gbps"
"""
_FOR_NETWORKS = [
    'kind = "heavy_hitters"\nkey = ["sampler_address", "in_if"]\nweight = "bytes"',
    f'kind = "heavy_hitters"\n{_BYTES}\ngroup_by = ["dst_network"]\nwhere = "src_country = DE"',
    'kind = "attacks"\nmin_bps = "1 Gbps"\nmin_pps = "100 kpps"\nmin_sources = 8\n'
    'quiet_for = "1m"\nignore = "dst_port = 27015"\n'
    'networks.acme = { min_bps = "2 Gbps", min_pps = "1 Mpps", exempt = ["dns_amplification"] }',
    'kind = "explorer"\nfields = ["src_addr", "dst_addr/24/48"]\nweights = ["bytes"]\n'
    'truncate = [24, 48]\nsize = 256\nkeep_minutes = "2h"\nkeep_hours = "2d"\nretention = "9d"\n'
    'where = "proto = udp"',
    'kind = "sparsifier"',
    'kind = "sparsifier"\nweight = "bytes"\nmax_edges = 1000\nseed = 3',
]
_DIRECTIONS = (
    'directions = 20\ncomponents = 5\nobservations = "rows"\ncenter = true\nthreshold = 4\ntop = 5'
)
CONFIGS = FIRST_CONFIGS | {
    "hosted": _HOSTED.replace("{file}", ""),
    "hosted with files": _HOSTED.replace("{file}", "_file"),
    "mitigation": "defaults = true\n" + _MITIGATION,
    "networks": _config(
        'format = "goflow2"\nstart = "15m"\nflush = "1m"\nwhere = "flow_direction = ingress"',
        _FOR_NETWORKS,
    )
    + _INVENTORY,
    "flows": _config('format = "flows"\ntime = "at"\nfields = { bytes = "net.bytes" }', _COUNT),
    "schema": _config('schema = "flow.avsc"', _COUNT),
    "registry": _config('schema_registry = "https://registry.example"', _COUNT),
    "sparse": _config(
        'topic = "t"\nformat = "matrix"',
        [f'kind = "{kind}"\nsparse = true' for kind in ("product", "cur")],
    ),
    "directions": _config(
        'topic = "t"\nformat = "matrix"',
        ['kind = "frequent_directions"', f'kind = "frequent_directions"\n{_DIRECTIONS}'],
    ),
}


def write_files(folder):
    """Those that are read when a plan is built, from the working directory."""
    place = {"autonomous_system_number": 64500, "country": {"iso_code": "DE"}}
    write_mmdb(folder / "geo.mmdb", [(ip_network("203.0.113.0/24"), place)])
    (folder / "networks.txt").write_text("192.0.2.0/27 lab\n")
    (folder / "flow.avsc").write_text(
        '{"type": "record", "name": "flow", "fields": [{"name": "bytes", "type": "long"}]}'
    )
