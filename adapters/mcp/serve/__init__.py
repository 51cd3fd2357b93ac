"""The side that faces the clients: their sessions, their calls, and the replies that they get."""
