"""The HTTP side: protections, logins, the API and the pages."""
