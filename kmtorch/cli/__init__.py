"""The ``kmtorch`` command. A command's module is imported only when it runs, and only this package knows Hydra."""
