"""Training with Lightning: data, loss, checkpoint selection and tracking."""
