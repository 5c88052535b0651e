"""The command line, as ``python -m odl_spectral``."""

from ._cli.main import main

raise SystemExit(main())
