"""Reading a large set a piece at a time, with each rank taking a share."""
