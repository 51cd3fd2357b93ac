"""What a call or an edit means, worked out from the record alone. Nothing here waits or writes."""
