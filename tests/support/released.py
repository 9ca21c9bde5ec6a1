"""The released code, to upgrade from. Each is an archive, so that a shallow clone has it:

git archive RELEASE consumers sketches | xz -9e > tests/fixtures/released/RELEASE.tar.xz
"""

import fcntl
import sys
import tarfile
from pathlib import Path

FIRST, SECOND = RELEASES = "46fbd9e", "72d3cea"
ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures/released"


def python(release, code):
    """The command that runs `code` with the released `consumers` and `sketches`."""
    folder = str(_unpacked(release))
    first = (
        f"import sys; sys.path.insert(0, {folder!r}); import consumers; "
        f"assert consumers.__file__.startswith({folder!r})"
    )
    return [sys.executable, "-c", f"{first}\n{code}"]


def sketchwatch(release):
    return python(release, "from consumers.cli import main; main()")


def _unpacked(release):
    """The folder is kept between runs, and with it the compiled kernels."""
    folder = ROOT / ".released_cache" / release
    with (FIXTURES / f"{release}.tar.xz").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        if not folder.exists():
            with tarfile.open(fileobj=file) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(folder.with_suffix(".part"))
            folder.with_suffix(".part").rename(folder)
    return folder
