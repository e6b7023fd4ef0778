"""`python -m jaxlp`."""

from jaxlp._cli.main import main

raise SystemExit(main())
