"""Our speed beside the fastest peers', measured in one run. Run it with `make bench`."""
