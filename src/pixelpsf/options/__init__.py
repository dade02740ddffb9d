"""What a user may ask for, and its checks. Nothing here loads a numerical library."""
