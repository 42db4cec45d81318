"""The `jaxrel` command."""
