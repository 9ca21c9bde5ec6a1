"""The released code, to upgrade from. It is an archive, so that a clone without history has it:

git archive 46fbd9e consumers sketches | xz -9e > tests/fixtures/released/46fbd9e.tar.xz
"""

import fcntl
import sys
import tarfile
from pathlib import Path

RELEASE = "46fbd9e"
ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures/released"


def python(code):
    """The command that runs `code` with the released `consumers` and `sketches`."""
    folder = str(_unpacked())
    first = (
        f"import sys; sys.path.insert(0, {folder!r}); import consumers; "
        f"assert consumers.__file__.startswith({folder!r})"
    )
    return [sys.executable, "-c", f"{first}\n{code}"]


def sketchwatch():
    return python("from consumers.cli import main; main()")


def _unpacked():
    """The folder is kept between runs, and with it the compiled kernels."""
    folder = ROOT / ".released_cache" / RELEASE
    with (FIXTURES / f"{RELEASE}.tar.xz").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        if not folder.exists():
            with tarfile.open(fileobj=file) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(folder.with_suffix(".part"))
            folder.with_suffix(".part").rename(folder)
    return folder
