"""Cells to numbers, dates and categories, for files and data frames alike. `kinds` decides which."""
