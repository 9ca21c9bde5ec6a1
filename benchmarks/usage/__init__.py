"""Billing and alerts for links and customers."""
