"""Each collector's records, read as flows with one set of field names."""
