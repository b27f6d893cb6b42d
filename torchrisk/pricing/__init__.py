"""A contract and a model give a value: by a formula, on the grid, or on paths. Greeks too."""
