"""All that knows of routers: collectors, inventory, true rates, the routers' view and attacks."""
