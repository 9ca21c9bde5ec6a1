"""What decoding, true rates and the inventory cost for each flow."""
