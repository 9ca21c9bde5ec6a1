"""Signs of a misreading that no single record shows."""

from consumers.core.errors import printable
from consumers.formats.batch import Batch

_NINE_DIGITS_MS = 10**11  # In 1973.


class Warnings:
    def __init__(self) -> None:
        self._seen: dict[str, bool] = {}
        self._is_dated = False

    def note(self, batch: Batch) -> None:
        for field, column in batch.columns.items():
            self._seen[field] = self._seen.get(field) or bool(column.tags.any())
        self._is_dated = self._is_dated or bool(batch.time_ms.max(initial=0) >= _NINE_DIGITS_MS)

    def warnings(self) -> list[str]:
        never = (field for field, seen in self._seen.items() if not seen)
        found = [f'no record has a value for "{printable(field)}"' for field in never]
        if not self._is_dated:
            found.append(
                "the times are small numbers, and were read as seconds since 1970. If they are a "
                "spreadsheet's day numbers, save them as dates such as 2026-01-31 12:00:00. For "
                'digits such as 31012026, set the stream\'s "time_format"'
            )
        return found
