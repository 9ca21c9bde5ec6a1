"""Named networks, routers and address databases, and the fields that flows gain from them."""
