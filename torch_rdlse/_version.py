"""The release. It is here, since a checkout that was never installed has no metadata."""

__version__ = "0.1.0"
