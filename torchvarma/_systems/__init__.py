"""The maths of linear systems, in torch operations."""
