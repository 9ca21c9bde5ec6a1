"""goflow2's protobuf: a compiled scanner, and the library decoder that backs it."""
