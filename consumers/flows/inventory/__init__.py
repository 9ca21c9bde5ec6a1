"""What the operator knows and flows do not say: networks, routers, and address databases."""
