"""The valve controllers, which run allocation and rationing in the live loop."""
