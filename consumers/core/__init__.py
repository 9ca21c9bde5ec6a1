"""The contracts between the layers, the published messages, the config, errors and units."""
