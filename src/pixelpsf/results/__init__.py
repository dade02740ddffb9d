"""The results folder: reading and writing its files and exports."""
