"""The constraints, a class for each. `catalogue.constraints_of` lists those of a problem."""
