"""A real FastNetMon that only listens on loopback, and tells a script of its bans."""

import subprocess
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from benchmarks.attacks.fastnetmon.tuning import Tuning
from deploy.kafka.launcher import free_port
from tests.support.tools import need

_OFF = """
mirror_afpacket mirror_afxdp mirror_netmap pcap sflow netflow exabgp gobgp enable_api prometheus
graphite influxdb redis_enabled mongodb_enabled kafka_traffic_export logging_local_syslog_logging
logging_remote_syslog_logging monitor_local_ip_addresses monitor_openvz_vps_ip_addresses
enable_connection_tracking ban_for_flows
"""
# It writes reports under /var/log whatever its config says, so it is given its own.
_WITH_OWN_LOGS = ["unshare", "-rm", "sh", "-c", 'mount --bind "$0" /var/log && exec "$@"']


class FastNetMon:
    def __init__(self, folder: Path, export: str, network: IPv4Network, tuning: Tuning) -> None:
        folder.mkdir()
        self.port, self._folder = free_port(), folder
        script, hosts = folder / "notify", [f"{IPv4Address(host)}/32" for host in tuning.by_host]
        script.write_text(
            f'#!/bin/sh\necho "$(date +%s.%N) $*" >> "{folder}/bans"\ncat >/dev/null\n'
        )
        script.chmod(0o755)
        (folder / "networks").write_text("".join(f"{prefix}\n" for prefix in (network, *hosts)))
        for name in ("bans", "whitelist", "log"):
            (folder / name).touch()
        keys = dict.fromkeys(_OFF.split(), "off") | {
            "disable_usage_report": "on",
            export: "on",
            f"{export}_host": "127.0.0.1",
            f"{export}_port": self.port,
            "networks_list_path": folder / "networks",
            "white_list_path": folder / "whitelist",
            "cli_stats_file_path": folder / "stats",
            "cli_stats_ipv6_file_path": folder / "stats6",
            "pid_path": folder / "pid",
            "notify_script_path": script,
            "process_incoming_traffic": "on",
            "process_outgoing_traffic": "on",
            "ban_time": 1900,
            "ban_details_records_count": 20,
            "average_calculation_time": tuning.average_s,
            "speed_calculation_delay": 1,
        }
        lines = [f"{key} = {value}" for key, value in keys.items()] + _limits("", tuning.thresholds)
        for number, (host, limits) in enumerate(zip(hosts, tuning.by_host.values(), strict=True)):
            lines += [f"hostgroup = busy{number}:{host}", *_limits(f"busy{number}_", limits)]
        (folder / "conf").write_text("\n".join(lines) + "\n")
        command = [need("fastnetmon"), "--configuration_file", folder / "conf"]
        command += ["--log_file", folder / "log", "--disable_pid_logic"]
        self.process = subprocess.Popen([*_WITH_OWN_LOGS, folder, *command], cwd=folder)

    def is_ready(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"FastNetMon has ended:\n{(self._folder / 'log').read_text()}")
        return (self._folder / "stats").exists()

    def alarms(self) -> list[tuple[float, IPv4Network]]:
        calls = map(str.split, (self._folder / "bans").read_text().splitlines())
        return [(float(call[0]), IPv4Network(call[1])) for call in calls if call[4] == "ban"]

    def dropped(self) -> int:
        sockets = map(str.split, Path("/proc/net/udp").read_text().splitlines()[1:])
        return sum(int(row[-1]) for row in sockets if row[1].endswith(f":{self.port:04X}"))

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


def _limits(group: str, thresholds: dict[str, int]) -> list[str]:
    lines = [f"{group}enable_ban = on"]
    for counter, value in thresholds.items():
        switch = counter.replace("mbps", "bandwidth")
        lines += [f"{group}ban_for_{switch} = on", f"{group}threshold_{counter} = {value}"]
    return lines
