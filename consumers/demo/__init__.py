"""Generated input for `sketchwatch demo`.

Each feed is a module with STREAM, MONITORS and ALERTS, as config tables, and FEED, a class whose
`messages(elapsed_s, now_ms)` gives what has happened since the last call. CONTEXT, if it has one,
holds further settings.
"""

FEEDS = ["consumers.demo.flows", "consumers.demo.documents", "consumers.demo.matrices"]
