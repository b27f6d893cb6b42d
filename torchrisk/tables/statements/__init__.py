"""Statements as brokers export them: finds the rows that are positions among all that such a file holds."""
