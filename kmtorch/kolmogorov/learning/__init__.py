"""The learners. Each improves a model one round at a time, and needs no trainer."""
