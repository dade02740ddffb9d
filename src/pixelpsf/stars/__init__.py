"""Finding the stars of a frame, and keeping other light out of their cutouts."""
