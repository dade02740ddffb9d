"""Files: finding, unpacking and safely writing them."""
