"""The live screen in a terminal, for `top` and the demo."""
