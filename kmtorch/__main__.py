"""``python -m kmtorch``."""

from kmtorch.cli.main import main

raise SystemExit(main())
