"""The sequential model: what it knows of the items, how it weighs that for a user, and the model itself."""
