"""Matrix functions on one matrix or a stack of them."""
