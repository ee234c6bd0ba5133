"""Yearly rates from rows that each span their own number of years."""
