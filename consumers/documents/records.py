"""A document as it travels on a topic: one JSON object."""

from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec

from consumers.core.config.stream import StreamConfig
from consumers.core.errors import ConfigError, printable
from consumers.core.units import MINUTE
from consumers.documents import charsets
from consumers.formats import values
from consumers.formats.limits import MAX_KEY_BYTES, MAX_RECORD_BYTES, TOO_LARGE
from consumers.formats.times import offsets_ms


class Document(NamedTuple):
    id: str
    url: str | None
    time_ms: int | None
    text: str
    is_extracted: bool  # From HTML, and not given as text.


class _Record(msgspec.Struct, gc=False):
    id: str | int
    text: str | None = None
    html: str | None = None
    text_base64: bytes | None = None
    html_base64: bytes | None = None
    charset: str | None = None
    url: str | None = None
    # Set instead of the text, with the cause, if the source file could not be read.
    unreadable: str | None = None


class DocumentCodec:
    def __init__(self, stream: StreamConfig) -> None:
        self._time_field, self._zone = stream.time or "time", ZoneInfo(stream.timezone)
        self._time_format = stream.time_format
        if self._time_field in _Record.__struct_fields__:
            raise ConfigError(f'"{self._time_field}" cannot be the time field of documents')
        timed = msgspec.defstruct(
            "Record",
            [("time", str | int | float | None, None)],
            bases=(_Record,),
            rename={"time": self._time_field},
        )
        self._decoder: msgspec.json.Decoder[Any] = msgspec.json.Decoder(timed)

    def decode(self, message: bytes | memoryview) -> Document:
        """Raises ValueError, naming the cause and, if it is known, the document."""
        if len(message) > MAX_RECORD_BYTES:
            raise ValueError(TOO_LARGE)
        try:
            record = self._decoder.decode(message)
        except (ValueError, RecursionError) as error:
            cause = str(error).replace("`$.", '"').replace("`", '"')
            raise ValueError(f'expected JSON with "id" and "text" or "html": {cause}') from None
        name = str(record.id)
        try:
            if not name or max(len(name), len(record.url or "")) > MAX_KEY_BYTES:
                raise ValueError(f"its id is empty, or its id or url is over {MAX_KEY_BYTES} long")
            return Document(name, record.url, self._time_ms(record.time), *_text(record))
        except ValueError as error:
            raise ValueError(f'document "{printable(name)}": {error}') from None

    def from_bytes(
        self, name: str, data: bytes, *, is_html: bool, label: str | None = None, **more: str | None
    ) -> bytes:
        """The message for a file or a response. `more` is its `url` and `time`."""
        if len(data) > MAX_RECORD_BYTES:
            return unreadable(name, TOO_LARGE)
        try:
            text = charsets.decode(data, label, is_html=is_html, url=more.get("url"))
        except ValueError as error:
            return unreadable(name, str(error))
        fields = {"id": name, "url": more.get("url"), self._time_field: more.get("time")}
        fields["html" if is_html else "text"] = text
        message = msgspec.json.encode({k: v for k, v in fields.items() if v is not None})
        return message if len(message) <= MAX_RECORD_BYTES else unreadable(name, TOO_LARGE)

    def _time_ms(self, value: str | float | None) -> int | None:
        if not value:
            return None
        try:
            read = values.time(str(value), self._time_format)
        except ValueError as error:
            raise ValueError(
                f'"{self._time_field}" {error}: {printable(repr(value), 60)}'
            ) from None
        is_local, time_ms = divmod(read or 0, values.LOCAL)
        return time_ms - offsets_ms(self._zone, time_ms // MINUTE)[0] if is_local else read


def unreadable(name: str, cause: str) -> bytes:
    """A message that is skipped and reported like any other bad record."""
    return msgspec.json.encode({"id": name, "unreadable": cause})


def _text(record: _Record) -> tuple[str, bool]:
    """The text, and whether it was extracted."""
    if record.unreadable:
        raise ValueError(printable(record.unreadable))
    text, html = record.text, record.html
    if record.text_base64 is not None and not text:
        text = charsets.decode(record.text_base64, record.charset, is_html=False, url=record.url)
    if text:
        return text, False
    if record.html_base64 is not None and not html:
        html = charsets.decode(record.html_base64, record.charset, is_html=True, url=record.url)
    if html:
        from consumers.documents.content import main_text

        return main_text(html), True
    if text is None and html is None:
        raise ValueError('it has neither "text" nor "html"')
    return "", html is not None
