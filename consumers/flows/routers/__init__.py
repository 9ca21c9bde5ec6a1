"""A view of each router that exports flows, and of fields that no record has."""
