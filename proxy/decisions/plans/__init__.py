"""What a call does inside a plan, and what keeping, dropping and undoing commit."""
