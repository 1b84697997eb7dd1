# The items that the most users have.
name: popularity
