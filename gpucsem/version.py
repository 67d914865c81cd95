"""The release, which stores and exports record."""

__version__ = "0.5.0"
