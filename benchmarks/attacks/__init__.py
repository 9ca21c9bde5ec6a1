"""How well and how soon attacks are found, and what that costs."""
