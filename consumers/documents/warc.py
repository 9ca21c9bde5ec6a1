"""The pages in a web archive (WARC, or Common Crawl's WET), as messages."""

import zlib
from collections.abc import Iterator
from email.message import Message
from typing import IO, Any

import zstandard
from warcio.archiveiterator import WARCIterator  # type: ignore[import-untyped]
from warcio.bufferedreaders import ChunkedDataReader  # type: ignore[import-untyped]
from warcio.exceptions import ArchiveLoadFailed  # type: ignore[import-untyped]

from consumers.core.errors import printable
from consumers.documents.records import DocumentCodec, unreadable
from consumers.formats.limits import MAX_RECORD_BYTES, TOO_LARGE

_IS_HTML = {"text/html": True, "application/xhtml+xml": True, "text/plain": False}


def read(file: IO[bytes], records: DocumentCodec) -> Iterator[tuple[int, bytes]]:
    """Each page with the number of its record. Raises ValueError where the archive is broken."""
    number = 0
    try:
        for number, record in enumerate(WARCIterator(file), 1):
            if record.length is None:
                raise ValueError(f"WARC record {number} has no length, or is cut short")
            message = _message(record, records)
            while record.raw_stream.read(1 << 20):
                pass
            if record.raw_stream.limit:
                raise ValueError(f"WARC record {number} is cut short")
            if message:
                yield number, message
    except (ArchiveLoadFailed, AttributeError) as error:  # The second, if a URI is missing.
        cause = printable(str(error).strip())
        raise ValueError(f"WARC record {number + 1} cannot be read: {cause}") from None


def _message(record: Any, records: DocumentCodec) -> bytes | None:
    url, http = record.rec_headers.get_header("WARC-Target-URI"), record.http_headers
    if not url or record.rec_type not in ("response", "resource", "conversion"):
        return None
    if http and http.get_statuscode() != "200":  # Error pages are all alike.
        return None
    content = Message()
    content["content-type"] = (http or record.rec_headers).get_header("Content-Type", "text/html")
    is_html = _IS_HTML.get(content.get_content_type())
    if is_html is None:
        return None
    try:
        data = _body(record)
    except (ValueError, zlib.error, zstandard.ZstdError) as error:
        return unreadable(url, str(error))
    time, label = record.rec_headers.get_header("WARC-Date"), content.get_content_charset()
    return records.from_bytes(url, data, is_html=is_html, label=label, url=url, time=time)


def _body(record: Any) -> bytes:
    """Decompressed here, because warcio expands a response without a limit."""
    if record.length > MAX_RECORD_BYTES + (64 << 10):
        raise ValueError(TOO_LARGE)
    http, stream = record.http_headers, record.raw_stream
    if http and http.get_header("Transfer-Encoding", "").lower() == "chunked":
        stream = ChunkedDataReader(stream)
    data: bytes = stream.read()
    encoding = http.get_header("Content-Encoding", "").lower() if http else ""
    if encoding == "zstd":
        return zstandard.ZstdDecompressor().stream_reader(data).read(MAX_RECORD_BYTES + 1)
    if encoding == "br":
        raise ValueError("it is compressed with Brotli, which is not supported")
    # Some crawlers store the decompressed body under the original header.
    if encoding == "deflate" or (encoding.endswith("gzip") and data[:2] == b"\x1f\x8b"):
        window = 47 if data[:1] in (b"\x1f", b"\x78") else -15
        return zlib.decompressobj(window).decompress(data, MAX_RECORD_BYTES + 1)
    return data
