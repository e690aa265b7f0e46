"""The explorer as a Panel server."""
