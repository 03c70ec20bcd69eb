"""The search over switch times: evolution on the surrogate, confirmed on EPANET.

`search.Search` reads as the method does.
"""
