"""What the models make of features, and the niches that the ranking model finds without any."""
