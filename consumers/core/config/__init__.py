"""The TOML file: one module for each section."""
