"""The release's number, where any module can read it without importing the package's root."""

__version__ = "0.4.0"
