"""The kernel's host on perdure's own engine, where an instance is an ordinary execution."""
