"""Which step a call is, and whether an edit may be made."""
