"""The dicali command."""
