"""The release, which stores and exports record."""

__version__ = "0.4.0"
