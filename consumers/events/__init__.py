"""Any timed records: their windows, groups, filters, kinds of monitor, rules and history."""
