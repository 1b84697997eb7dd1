"""The tests that every model must pass, for you to run on your own."""

from kmtorch.testing.contract import ModelContract

__all__ = ["ModelContract"]
