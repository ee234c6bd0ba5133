"""Spreadsheets: a reader for each format, and what their merged cells mean."""
