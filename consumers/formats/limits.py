"""How large input may be. Each limit is far above real use."""

MAX_RECORD_BYTES = 4 << 20  # A Kafka message or a file's record; a larger one is skipped.
TOO_LARGE = f"it is larger than the limit of {MAX_RECORD_BYTES >> 20} MiB"
MAX_LINE_BYTES = 32 << 20  # Past this a file is taken to have no records, and reading stops.
MAX_NESTING = 100
MAX_KEY_BYTES = 4096
MAX_LIST_BYTES = 256 << 10  # As text. The communities that fill a BGP message take 180 kB.
MAX_COLUMNS = 10_000
MAX_REJECTS_PER_MESSAGE = 1000
MAX_TEXT_FILE_BYTES = 4 << 20
# A compressed file may expand this many times, after its first FREE_EXPANSION_BYTES.
MAX_EXPANSION = 500
FREE_EXPANSION_BYTES = 128 << 20
