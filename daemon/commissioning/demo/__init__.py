"""The demo scenarios. Each has a `run(options)` that returns whether all went well."""
