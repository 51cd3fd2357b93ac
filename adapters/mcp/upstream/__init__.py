"""The side that faces the server: how it is reached, and what a failed request proves."""
