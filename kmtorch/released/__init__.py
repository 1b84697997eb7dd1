"""What keeps programs written for earlier releases working. Nothing else in the package uses it."""
