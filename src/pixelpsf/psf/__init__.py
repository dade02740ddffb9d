"""PSFs as samples on a grid: their conventions, rendering, draws and pictures."""
