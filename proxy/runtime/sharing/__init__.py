"""The waiting that shared keys, sums and approvals take."""
