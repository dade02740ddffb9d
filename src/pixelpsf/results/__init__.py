"""The results folder: its files, exports, figures and report."""
