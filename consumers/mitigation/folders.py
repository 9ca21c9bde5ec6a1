"""The folder of the journal and the control socket."""

from pathlib import Path


def make_folder(folder: Path) -> list[Path]:
    """Returns the folders that had to be made, innermost first."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    for path in reversed(missing):
        path.mkdir(exist_ok=True)
        # ExaBGP's umask, 0137, leaves a folder that nobody can enter.
        path.chmod(path.stat().st_mode | 0o750)
    return missing
