"""Compiles the common kernels while a wheel is built, so that the first run need not.

numba uses them only with the same processor, Python and numba, which an install from a clone or a
git URL has. Anywhere else it compiles them again. SKETCHWATCH_KERNELS=0 leaves them out.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_WANTED = os.environ.get("SKETCHWATCH_KERNELS") != "0"


class Kernels(BuildHookInterface[Any]):
    def dependencies(self) -> list[str]:
        return list(self.metadata.core.dependencies) if _WANTED else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not _WANTED or version == "editable":
            return
        # In a copy, since the tree's own cache may hold other kernels. It goes with the build.
        self._folder = tempfile.TemporaryDirectory()
        copy, caches = Path(self._folder.name), shutil.ignore_patterns("__pycache__")
        for package in ("consumers", "sketches"):
            shutil.copytree(Path(self.root, package), copy / package, ignore=caches)
        variables = {name: value for name, value in os.environ.items() if "NUMBA_" not in name}
        command = [sys.executable, "-m", "consumers.cli.compile_kernels"]
        if subprocess.run(command, cwd=copy, env=variables, check=False).returncode:
            self.app.display_warning("The kernels will be compiled on the first run instead.")
        for file in copy.rglob("*.nb[ic]"):
            build_data["force_include"][str(file)] = str(file.relative_to(copy))
