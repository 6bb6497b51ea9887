"""``python -m torch_rdlse``, the same as ``rdlse``."""

from ._cli.main import main

raise SystemExit(main())
