"""Dividing a rating set into a training part and a held-out part."""
