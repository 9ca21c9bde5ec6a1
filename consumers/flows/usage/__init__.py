"""The `usage` kind: exact series for links and named networks, and the alerts on them."""
