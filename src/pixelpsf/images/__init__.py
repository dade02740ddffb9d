"""Any image in; a frame with its sky, noise and masks out, and the cutouts that are kept of it."""
