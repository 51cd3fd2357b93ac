"""One module for each framework. Each is an optional extra and uses only the public API."""
