"""Prints the surface of the released code, as JSON: python -m tests.upgrade.record"""

import json
import subprocess

from tests.support import released
from tests.upgrade import surface

_COMMANDS = ("", "run", "replay", "send", "demo", "top", "check")
# The release's own modules, which today's tree need not have.
_DESCRIBE = """
import json, tomllib
from consumers import monitors, plan
from consumers.config import alert, loader, section, stream
from tests.upgrade import configs, surface

keys = set(loader._dotted_keys(loader.Settings))
tables = [("streams", stream.StreamConfig), ("alerts", alert.AlertConfig)]
tables += [("monitors", monitors.monitor_type(kind).config_type) for kind in monitors._KINDS]
keys |= {f"{name}.{key}" for name, kind in tables for key in kind.__struct_fields__}
ids = {}
for name, text in configs.CONFIGS.items():
    made = plan.build(section.convert(tomllib.loads(text), loader.Settings, name))
    ids[name] = {monitor.name: monitor.id.hex() for monitor in made.monitors.values()}
found = {"keys": sorted(keys), "kinds": list(monitors._KINDS), "ids": ids}
print(json.dumps({**found, "python": surface.python_names()}))
"""


def main():
    found = json.loads(subprocess.check_output(released.python(_DESCRIBE)))
    program = released.sketchwatch()
    found["flags"] = {
        f"consumers {c}".strip(): surface.flags(program + c.split()) for c in _COMMANDS
    }
    exporter = released.python("from consumers.demo.exporter import main; main()")
    found["flags"]["consumers.demo.exporter"] = surface.flags(exporter)
    print(json.dumps(found, indent=1, sort_keys=True))


if __name__ == "__main__":
    main()
