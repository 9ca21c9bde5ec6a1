"""Why did it change? A search of two ranges' samples for the filters that tell them apart."""
