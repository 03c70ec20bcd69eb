"""The site file: one module a subject, joined in `model`, read by `loading`."""
