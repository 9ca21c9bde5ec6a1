"""Names the Debian packages that `make up` lacks. It runs before anything else is installed."""

import importlib.util
import re
import shutil
import subprocess
import sys

_OLDEST_JAVA = 17  # Kafka 4's brokers need it.


def missing_packages() -> list[str]:
    present = {
        "python3-venv": importlib.util.find_spec("ensurepip") is not None,
        "default-jre-headless": _java_version() >= _OLDEST_JAVA,
        "maven": shutil.which("mvn") is not None,
    }
    return [package for package, is_present in present.items() if not is_present]


def _java_version() -> int:
    if not shutil.which("java"):
        return 0
    said = subprocess.run(["java", "-version"], capture_output=True, text=True, check=False)
    found = re.search(r'version "(\d+)', said.stderr)
    return int(found[1]) if found else 0


def main() -> None:
    if missing := missing_packages():
        sys.exit(
            f"`make up` needs Python's venv, Java {_OLDEST_JAVA} or later, and Maven. On Debian:\n"
            f"  sudo apt-get install {' '.join(missing)}"
        )
    if "--fetch-jars" in sys.argv:
        # Not at the top, because the Python that runs the check may be too old for the launcher.
        from deploy.kafka.launcher import KafkaUnavailable, resolve_classpath

        try:
            resolve_classpath()
        except KafkaUnavailable as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
