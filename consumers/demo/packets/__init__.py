"""Floods and harmless traffic as true packets, and the records that routers export for them.

`streams` draws packets, and `attacks` and `harmless` hold the streams that are modelled. `router`
samples and exports packets. `filtering` tries a filter on them, as the router would apply it.
"""
