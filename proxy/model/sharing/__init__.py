"""What runs share, or a call must be granted: keys, sums and approvals."""
