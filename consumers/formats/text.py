"""Small text files, such as the config."""

from pathlib import Path

from consumers.errors import InputError


def read_text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: not UTF-8 text: {error}") from None
