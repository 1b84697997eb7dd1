"""Reading a Kolmogorov model: its tastes, its rules, and the reasons for a prediction."""
