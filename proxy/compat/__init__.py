"""What only released programs and older formats of the store need."""
