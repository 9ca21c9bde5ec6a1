"""Long history: blocks by time, which are rolled up, expired, and kept off the changelog."""
