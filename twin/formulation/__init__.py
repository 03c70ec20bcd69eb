"""The optimisation problem, stated once. docs/method.md gives it as equations.

`problem` holds the decisions and the data. `constraints.catalogue` lists every constraint, and
`costs.bill` every term of the objective. `evaluate` holds a run on EPANET against both lists.
"""
