"""Prints the surface of a release, as JSON: python -m tests.upgrade.record RELEASE"""

import json
import subprocess
import sys

from tests.support import released
from tests.upgrade import surface

# These use each release's own modules, which today's tree need not have.
_DESCRIBE_FIRST = """
import json, tomllib
from consumers import monitors, plan
from consumers.config import alert, loader, section, stream
from tests.upgrade import configs, surface

keys = set(loader._dotted_keys(loader.Settings))
tables = [("streams", stream.StreamConfig), ("alerts", alert.AlertConfig)]
tables += [("monitors", monitors.monitor_type(kind).config_type) for kind in monitors._KINDS]
keys |= {f"{name}.{key}" for name, kind in tables for key in kind.__struct_fields__}
ids = {}
for name, text in configs.FIRST_CONFIGS.items():
    made = plan.build(section.convert(tomllib.loads(text), loader.Settings, name))
    ids[name] = {monitor.name: monitor.id.hex() for monitor in made.monitors.values()}
found = {"keys": sorted(keys), "kinds": list(monitors._KINDS), "ids": ids}
print(json.dumps({**found, "python": surface.python_names(surface.PACKAGES)}))
"""
_DESCRIBE_SECOND = """
import contextlib, json, pathlib, pkgutil, tempfile, tomllib
from consumers.core.config import alert, context, section, settings, stream
from consumers.events.attacks.config import _NetworkConfig
from consumers.service import loader, planning, registry
from tests.upgrade import configs, surface

keys = {*loader._dotted_keys(settings.Settings), "defaults", "kafka.client"}
tables = [("streams", stream.StreamConfig), ("alerts", alert.AlertConfig)]
tables += [("networks", context.NetworkConfig), ("routers", context.RouterConfig)]
# The configs' own names for an interface and a network.
tables += [("routers.interfaces.7", context.InterfaceConfig)]
tables += [("monitors.networks.acme", _NetworkConfig)]
kinds = [*registry.KINDS.values(), *registry._KINDS_FOR_FLOWS.values()]
tables += [("monitors", pkgutil.resolve_name(kind).config_type) for kind in kinds]
keys |= {f"{name}.{key}" for name, kind in tables for key in kind.__struct_fields__}
found = {"keys": sorted(keys), "kinds": list(registry.KINDS), "formats": list(registry.FORMATS)}
found["python"], found["ids"] = surface.python_names(), {}
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    configs.write_files(pathlib.Path(folder))
    for name, text in configs.CONFIGS.items():
        made = planning.build(section.convert(tomllib.loads(text), settings.Settings, name))
        found["ids"][name] = {monitor.name: monitor.id.hex() for monitor in made.monitors.values()}
print(json.dumps(found))
"""
_DESCRIBE = {released.FIRST: _DESCRIBE_FIRST, released.SECOND: _DESCRIBE_SECOND}


def main(release):
    found = json.loads(subprocess.check_output(released.python(release, _DESCRIBE[release])))
    program = released.sketchwatch(release)
    commands = ["", *(word for word in surface.flags(program) if not word.startswith("-"))]
    found["flags"] = {
        f"consumers {c}".strip(): surface.flags(program + c.split()) for c in commands
    }
    exporter = released.python(release, "from consumers.demo.exporter import main; main()")
    found["flags"]["consumers.demo.exporter"] = surface.flags(exporter)
    print(json.dumps(found, indent=1, sort_keys=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
