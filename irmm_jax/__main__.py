"""`python -m irmm_jax` is the command `irmm`."""

from .cli.main import main

raise SystemExit(main())
