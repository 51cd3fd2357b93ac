"""The runtime: decisions committed to the journal, and tool bodies run after them."""
