"""Plans, the calls that they hold, and the claims that keep an action from being undone."""
