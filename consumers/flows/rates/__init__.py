"""True rates: a flow record's bytes and packets, spread over as long a time as they took."""
