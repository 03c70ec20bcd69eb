"""The records that the steps of the cycle hand to one another, and that the journal stores.

Their field names are stored as JSON, so renaming one needs a migration.
"""
