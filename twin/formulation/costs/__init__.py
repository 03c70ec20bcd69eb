"""The cost terms of the objective. `bill.costs_of` lists them all."""
