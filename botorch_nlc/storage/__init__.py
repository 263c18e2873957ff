"""The journal and its records."""
