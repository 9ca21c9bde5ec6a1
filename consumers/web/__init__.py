"""HTTP: metrics, health checks, the JSON API and the live page."""
