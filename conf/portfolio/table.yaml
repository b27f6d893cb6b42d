# The book is the file named by positions=.
positions: null
