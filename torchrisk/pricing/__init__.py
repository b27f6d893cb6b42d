"""Values from a contract and a model, without paths: grids, and the tables that they fill."""
