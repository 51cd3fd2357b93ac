"""What an operator does to a store. Private: the command line is the interface."""
