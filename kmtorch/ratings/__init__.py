"""Rating sets: reading them, splitting them, and scoring predictions against them."""
