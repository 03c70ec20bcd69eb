"""Scheduling, allocation and rationing for a site. Each folder has these modules:

problem   builds the twin's problem from the site file
answer    holds what the search found as a typed value, and gives it as JSON
report    gives the answer as blocks, which the terminal and the HTML page both render
"""
