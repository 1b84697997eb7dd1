"""The models that a Kolmogorov model is compared with. Each file has a model, its settings and its learner."""
