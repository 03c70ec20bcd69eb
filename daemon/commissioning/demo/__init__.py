"""The demo scenarios. Each has a `run(showing)` that says whether all went well."""
