"""What q can be, and which to choose."""
