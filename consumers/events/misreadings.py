"""Signs of a misreading that no single record shows."""

from consumers.formats.batch import Batch

_NINE_DIGITS_MS = 10**11  # In 1973.


class TimeWarnings:
    def __init__(self) -> None:
        self._is_dated = False

    def note(self, batch: Batch) -> None:
        if not self._is_dated and batch.time_ms.max(initial=0) >= _NINE_DIGITS_MS:
            self._is_dated = True

    def warnings(self) -> list[str]:
        if self._is_dated:
            return []
        return [
            "the times are small numbers, and were read as seconds since 1970. If they are a "
            "spreadsheet's day numbers, save them as dates such as 2026-01-31 12:00:00. For "
            'digits such as 31012026, set the stream\'s "time_format"'
        ]
