"""Linear algebra, threads and random numbers, with nothing of astronomy."""
