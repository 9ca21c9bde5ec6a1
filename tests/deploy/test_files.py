"""The deployment files against their schemas, and against each other."""

import json
import os
import re
import shutil
import subprocess
import sys

import kubernetes_validate
import pytest
import yaml

from consumers.cli.run import run
from consumers.service import loader, planning
from deploy.grafana import build
from tests.support.compose import IMAGE_ENVIRONMENT, ROOT, SERVICES
from tests.support.tools import need

DEPLOY = ROOT / "deploy"
KUSTOMIZATION = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())
MANIFESTS = [
    manifest
    for name in KUSTOMIZATION["resources"]
    for manifest in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
]
WORKLOADS = [manifest for manifest in MANIFESTS if "template" in manifest["spec"]]
RULES = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"][0]["rules"]


def passes(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_compose_follows_the_specification():
    schema = "--builtin-schema=vendor.compose-spec"
    passes(sys.executable, "-m", "check_jsonschema", schema, ROOT / "docker-compose.yml")


def test_only_the_flow_ports_are_open_beyond_loopback():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    exposed = [port for port in ports if not port.startswith("127.0.0.1:")]
    assert exposed == ["2055:2055/udp", "4739:4739/udp", "6343:6343/udp"]
    assert not any("network_mode" in service for service in SERVICES.values())


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_and_checked_and_its_files_exist(name):
    service = SERVICES[name]
    assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
    assert "healthcheck" in service or "profiles" in service
    for volume in service.get("volumes", ()):
        assert not volume.startswith(".") or (ROOT / volume.split(":")[0]).exists()


def test_compose_runs_the_kafka_that_the_tests_do():
    version = re.search(r"<kafka.version>(.*)<", (DEPLOY / "kafka/pom.xml").read_text())[1]
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{version}"


def test_the_image_is_built_from_files_that_reach_the_builder():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)
    copied = " ".join(re.findall(r"^COPY (?!--from)(.*) \S+$", dockerfile, re.M)).split()
    assert sorted(copied) == sorted(admitted)
    assert all((ROOT / path).exists() for path in copied)
    assert re.findall(r"^USER (.*)", dockerfile, re.M) == ["10001:10001"]


@pytest.mark.parametrize("cache", ["kernels-copy", "bin/sketchwatch/not-a-folder"])
def test_the_entry_point_copies_the_kernels_or_says_that_it_cannot(tmp_path, cache):
    for folder in ("bin", "kernels"):
        (tmp_path / folder).mkdir()
    (tmp_path / "kernels/one.nbc").touch()
    (tmp_path / "bin/sketchwatch").symlink_to(shutil.which("echo"))
    script = shutil.copy(DEPLOY / "image/entrypoint.sh", tmp_path / "bin/entrypoint")
    done = passes("sh", script, "run", env={**os.environ, "NUMBA_CACHE_DIR": tmp_path / cache})
    assert done.stdout == "run\n"
    assert (tmp_path / cache / "one.nbc").exists() == (cache == "kernels-copy")
    assert ("Mount a tmpfs" in done.stderr) == (cache != "kernels-copy")


@pytest.mark.parametrize(
    "manifest", MANIFESTS, ids=lambda m: f"{m['kind']}-{m['metadata']['name']}"
)
def test_a_manifest_follows_the_kubernetes_schema(manifest):
    kubernetes_validate.validate(manifest, "1.33", strict=True)
    selector = manifest["spec"]["selector"]
    pods = [workload["spec"]["template"]["metadata"]["labels"] for workload in WORKLOADS]
    assert selector.get("matchLabels", selector) in pods


@pytest.mark.parametrize("workload", WORKLOADS, ids=lambda w: w["metadata"]["name"])
def test_a_pod_has_arguments_and_settings_that_the_service_accepts(workload, monkeypatch):
    [container] = workload["spec"]["template"]["spec"]["containers"]
    variables = {entry["name"]: entry.get("value", "pod-0") for entry in container.get("env", ())}
    for name, value in {**IMAGE_ENVIRONMENT, **variables}.items():
        monkeypatch.setenv(name, re.sub(r"\$\((\w+)\)", lambda m: variables[m[1]], value))
    command, *arguments = container["args"]
    options = run.make_context(command, arguments).params
    assert (command, options["role"]) == ("run", container["name"])
    settings = planning.build(loader.load(DEPLOY / "kubernetes" / options["config"].name)).settings
    assert settings.http.port == container["ports"][0]["containerPort"]
    if options["role"] == "merge":
        assert settings.http.advertise == f"http://pod-0.{workload['spec']['serviceName']}:9464"
        assert settings.state.dir in [mount["mountPath"] for mount in container["volumeMounts"]]


def test_the_commented_settings_for_kubernetes_are_valid(tmp_path):
    text = (DEPLOY / "kubernetes/sketchwatch.toml").read_text()
    (tmp_path / "all.toml").write_text(re.sub(r"^# (?=\[|\w+ = )", "", text, flags=re.M))
    settings = loader.load(tmp_path / "all.toml")
    assert settings.kafka.security.uses_sasl
    assert settings.http.token_file
    assert settings.alertmanager.targets


@pytest.mark.parametrize(
    "page",
    ["guides/getting-started", "guides/deployment", "reference/security", "guides/troubleshooting"],
)
def test_the_configs_in_the_manual_are_valid(page, tmp_path):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S)
    assert examples
    for example in examples:
        (tmp_path / "example.toml").write_text(example)
        planning.build(loader.load(tmp_path / "example.toml"))


def test_the_dashboards_are_what_the_sdk_builds():
    stored = {path: path.read_text() for path in build.FOLDER.iterdir()}
    assert stored == build.files(), "run: python -m deploy.grafana.build"


def test_grafana_is_pointed_at_the_dashboards():
    provider = yaml.safe_load(
        (DEPLOY / "grafana/provisioning/dashboards/sketchwatch.yml").read_text()
    )
    inside = provider["providers"][0]["options"]["path"]
    assert f"./deploy/grafana/dashboards:{inside}:ro" in SERVICES["grafana"]["volumes"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert (
        json.loads((build.FOLDER / home.removeprefix(f"{inside}/")).read_text())["title"]
        == "Traffic"
    )


def test_prometheus_and_alertmanager_accept_their_configs():
    passes(need("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    passes(need("amtool"), "check-config", DEPLOY / "alertmanager/alertmanager.yml")


def test_every_health_rule_fires_when_it_should_and_has_a_remedy():
    cases = ROOT / "tests/deploy/rules.test.yml"
    passes(need("promtool"), "test", "rules", cases)
    checks = [
        c for case in yaml.safe_load(cases.read_text())["tests"] for c in case["alert_rule_test"]
    ]
    names = {rule["alert"] for rule in RULES}
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == names
    assert {check["alertname"] for check in checks if not check.get("exp_alerts")} == names
    remedies = (ROOT / "docs/guides/troubleshooting.md").read_text()
    assert set(re.findall(r"^\| `(Sketchwatch\w+)`", remedies, re.M)) == names
