"""The prior: a Gaussian base, a U-Net that learns the rest, and the file that holds them."""
