"""Debian's snmpd on loopback: as itself, or as a router whose interfaces a test makes up."""

import socket
import subprocess
import threading
from contextlib import contextmanager, suppress

from tests.support.tools import need, wait_until

COMMUNITY, AUTH, PRIVACY = "s3cret-community", "s3cret-auth-key", "s3cret-privacy-key"
_ACCESS = f"""
rocommunity {COMMUNITY} 127.0.0.1
createUser watcher SHA-256 {AUTH} AES {PRIVACY}
rouser watcher priv
"""
_IF, _IFX = ".1.3.6.1.2.1.2.2.1", ".1.3.6.1.2.1.31.1.1.1"


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def write_secrets(folder):
    for name, secret in (("community", COMMUNITY), ("auth", AUTH), ("privacy", PRIVACY)):
        (folder / name).write_text(secret + "\n")


def _overrides(ports):
    for index, (name, description, bps, is_up) in ports.items():
        yield f"override {_IFX}.1.{index} octet_str 0x{name.encode().hex()}"
        if description:
            yield f"override {_IFX}.18.{index} octet_str 0x{description.hex()}"
        yield f"override {_IF}.5.{index} uinteger {min(bps, 2**32 - 1)}"
        yield f"override {_IFX}.15.{index} uinteger {round(bps / 10**6)}"
        yield f"override {_IF}.8.{index} integer {1 if is_up else 2}"


@contextmanager
def snmpd(folder, port, ports=None, name="edge-1.example.net"):
    """`ports` has a name, a description in bytes, a speed and whether it is up, for each index."""
    config, log = folder / f"snmpd-{port}.conf", folder / f"snmpd-{port}.log"
    config.write_text("\n".join([_ACCESS, f"sysName {name}", *_overrides(ports or {}), ""]))
    log.write_text("")
    modules = "-smux" if ports is None else "-smux,ifTable,ifXTable,interfaces,interface"
    command = [need("snmpd"), "-f", "-C", "-c", config, "-Lf", log, "-I", modules]
    environment = {"MIBS": "", "SNMP_PERSISTENT_DIR": str(folder / f"snmpd-{port}")}
    process = subprocess.Popen([*command, f"udp:127.0.0.1:{port}"], env=environment)
    try:
        wait_until(lambda: "NET-SNMP version" in log.read_text(), "snmpd", 60)
        yield
    finally:
        process.kill()
        process.wait()


@contextmanager
def lossy(port, loses):
    """Yields the port of a relay, which drops each request whose number `loses` is true of."""
    stop = threading.Event()

    def relay():
        number = 0
        while not stop.is_set():
            with suppress(TimeoutError):
                request, client = front.recvfrom(65535)
                number += 1
                if not loses(number):
                    back.sendto(request, ("127.0.0.1", port))
                    front.sendto(back.recv(65535), client)

    with socket.socket(type=socket.SOCK_DGRAM) as front, socket.socket(type=front.type) as back:
        for end, timeout_s in ((front, 0.1), (back, 5)):
            end.bind(("127.0.0.1", 0))
            end.settimeout(timeout_s)
        thread = threading.Thread(target=relay)
        thread.start()
        try:
            yield front.getsockname()[1]
        finally:
            stop.set()
            thread.join()
