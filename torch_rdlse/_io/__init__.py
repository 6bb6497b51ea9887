"""Image files in and out. It uses the core, never the reverse."""
