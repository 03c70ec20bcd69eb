"""A site as a rationing problem, and the answer as JSON, text, a report and a playbook."""
