"""Screen a record, so that no dropout, gap or idle noise passes for a measurement."""
