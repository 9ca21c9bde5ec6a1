"""From IPFIX datagrams, through pmacct's real collector, to results."""

import signal
import socket
import subprocess
import time

from consumers.demo import ipfix
from deploy.kafka.launcher import free_port
from tests.support.tools import need
from tests.support.traffic import check_top_talkers, flow_config, flows


def test_ipfix_through_nfacctd(site):
    made, port, log = flows(3000, 25), free_port(), site.folder / "nfacctd.log"
    host, broker_port = site.bootstrap.split(":")
    settings = site.folder / "nfacctd.conf"
    settings.write_text(f"""
nfacctd_ip: 127.0.0.1
nfacctd_port: {port}
nfacctd_pipe_size: 4194304
logfile: {log}
plugins: kafka
aggregate: src_host, dst_host, src_port, dst_port, proto, timestamp_start, timestamp_end
kafka_broker_host: {host}
kafka_broker_port: {broker_port}
kafka_topic: {site.topic}
kafka_refresh_time: 1
kafka_output: json
""")
    site.configure(flow_config(stream='timezone = "Asia/Tokyo"').replace("goflow2", "pmacct"))
    site.create_topic(4)
    command = [need("nfacctd"), "-f", str(settings)]
    with subprocess.Popen(command, env={"TZ": "JST-9"}) as collector:
        try:
            site.wait_for(
                lambda: log.exists() and "waiting for NetFlow" in log.read_text(), "nfacctd"
            )
            with socket.socket(type=socket.SOCK_DGRAM) as router:
                for datagram in ipfix.datagrams(made):
                    router.sendto(datagram, ("127.0.0.1", port))
                    time.sleep(0.005)  # UDP has no back-pressure.
            site.start()
            check_top_talkers(site.wait_for_records("top", len(made)), made, 10_000)
        finally:
            collector.send_signal(signal.SIGINT)
    assert site.received("dead-letters") == []
