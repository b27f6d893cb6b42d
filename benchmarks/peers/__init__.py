"""Other ways to value the engine benchmark's books, each written to be as fast as its library allows.

A peer has a function for each book. It takes prices [scenarios, assets] at the horizon, the inner samples in each and a
seed, and gives the book's values [scenarios]. A Heston scenario's second column is its variance.
"""
